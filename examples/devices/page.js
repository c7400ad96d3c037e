import { Device } from "cordp";
// The bundler puts the text of both files into the page.
import study from "./study.toml";
import trustees from "./trustees.txt";

const MESSAGES = {
  stored: "Thank you. The server has stored your report.",
  queued: "The server cannot take it now. Your report waits here, and will be sent later.",
  already: "You have already reported in this period.",
  late: "This period takes no more reports.",
};

// The page shows the study's ε, and lets the device spend no more than that.
const maxEpsilon = Number(study.match(/^epsilon = (\S+)/m)[1]);
const device = new Device({ url: new URL("cordp/", location).href, trustees, study, maxEpsilon });

const dark = matchMedia("(prefers-color-scheme: dark)");
const button = document.getElementById("send");

function record() {
  return { theme: dark.matches ? "dark" : "light", width: innerWidth };
}

function show(id, text) {
  document.getElementById(id).textContent = text;
}

function showRecord() {
  const { theme, width } = record();
  show("theme", theme);
  show("width", `${width} px`);
}

function showError(error) {
  show("status", `This browser does not report: ${error.message}`);
}

async function send() {
  button.disabled = true;
  show("status", "Sending…");
  try {
    const { status } = await device.submit(record());
    show("status", MESSAGES[status]);
  } catch (error) {
    showError(error);
  }
  button.disabled = false;
}

/** Sends what an earlier visit left behind, or what was reported offline. */
async function flush() {
  try {
    const latest = (await device.flush()).at(-1);
    if (latest) show("status", MESSAGES[latest.status]);
  } catch (error) {
    showError(error);
  }
}

button.addEventListener("click", send);
dark.addEventListener("change", showRecord);
addEventListener("resize", showRecord);
addEventListener("online", flush);

show("epsilon", maxEpsilon);
showRecord();
await flush();
button.disabled = false;
