// What a TypeScript user writes. `tsc` checks it, and nothing runs it.

import { Device, PrivacyError, type Receipt } from "cordp";

interface Startup {
  os: string;
  startup_ms: number | null;
}

export async function report(trustees: string, record: Startup): Promise<Receipt[]> {
  const device = new Device({ url: "/cordp", trustees, maxEpsilon: 2 });
  device.check(record) satisfies string[];
  try {
    return [
      await device.submit(record),
      await device.submit([record, { os: "mac" }]),
      await device.submit(new Float32Array(3)),
    ];
  } catch (error) {
    if (error instanceof PrivacyError) return device.flush();
    // @ts-expect-error: a contribution is never a bare number
    await device.submit(412);
    // @ts-expect-error: a device takes no plan for rows
    new Device({ url: "/cordp", trustees, allowAdjacency: "row" });
    throw error;
  }
}
