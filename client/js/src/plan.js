// A plan with trustees, and its check against the device's limits: "Verifying a plan" in
// docs/protocol.md. A device takes no other kind, so it refuses a roster, rows and sampling.

import { f64, sha256, u64 } from "./bytes.js";
import { allowedLoss } from "./calibration.js";
import { PrivacyError } from "./errors.js";

/** @import { Field } from "./field.js" */
/** @typedef {ReturnType<typeof readPlan>} Plan */
/**
 * @typedef {object} Limits
 * @property {number} maxEpsilon
 * @property {number} maxDelta
 * @property {number} minColluders
 * @property {boolean} allowsZeroOut
 */

export const MAX_DIM = 1e6;
export const MOST_LEVELS = 2 ** 40;
const MAX_PAIR_RATIO = 1e8;
const MARGIN = 1 + 4e-10;
const STEP_TOLERANCE = 1 - 1e-9;
const KEYS = [
  ...["clients", "min_responders", "max_colluders", "dim", "rounds", "epsilon", "delta", "clip"],
  ...["own_variance", "pair_variance", "bytes_per_value", "step", "expected_dropout_rate"],
  ...["adjacency", "max_participations", "trustees", "trustee_variance"],
];

/**
 * A whole number in protobuf's JSON form, which may be a string, and is left out if it is 0.
 * @param {Field} field @param {number} low @param {number} high
 */
export function count(field, low, high) {
  const { value } = field.or(0);
  const isDigits = typeof value === "string" && /^\d+$/.test(value);
  return field.holding(isDigits ? Number(value) : value).whole(low, high);
}

/**
 * Each field is in its range. A well-formed plan need not be private.
 * @param {Field} field
 */
export function readPlan(field) {
  const adjacency = field.get("adjacency").or("replace").oneOf(["replace", "zero-out"]);
  const trustees = count(field.get("trustees"), 2, 64);
  field.keys(KEYS);
  field.get("expected_dropout_rate").or(0).number(0, 0.99);
  const clients = count(field.get("clients"), 1, 1e6);
  const rounds = count(field.get("rounds"), 1, 1e6);
  const ownVariance = field.get("own_variance").number(1e-250, 1e250);
  const pairVariance = field
    .get("pair_variance")
    .or(0)
    .number(0, MAX_PAIR_RATIO * ownVariance);
  const leastTrusteeVariance = Math.max(pairVariance / MAX_PAIR_RATIO, 1e-250);
  const participations = field.get("max_participations");
  const width = count(field.get("bytes_per_value"), 1, 8);
  if (![1, 2, 4, 8].includes(width)) field.get("bytes_per_value").refuse("must be 1, 2, 4 or 8");
  return {
    clients,
    minResponders: count(field.get("min_responders"), 1, clients),
    maxColluders: count(field.get("max_colluders"), 1, trustees - 1),
    dim: count(field.get("dim"), 1, MAX_DIM),
    rounds,
    maxParticipations: participations.isGiven ? count(participations, 1, rounds) : null,
    epsilon: field.get("epsilon").number(1e-6, 1e6),
    delta: field.get("delta").number(1e-18, 0.999999),
    clip: field.get("clip").number(1e-100, 1e100),
    adjacency,
    trustees,
    ownVariance,
    pairVariance,
    trusteeVariance: field.get("trustee_variance").number(leastTrusteeVariance, 1e250),
    width,
    step: field.get("step").number(1e-150, 1e150),
  };
}

/**
 * Recomputes the guarantee from the noise and the encoding.
 * @param {Plan} plan @param {Limits} limits
 */
export function verifyPlan(plan, limits) {
  checkClaims(plan, limits);
  const { ownVariance: a, pairVariance: b, trusteeVariance: w, trustees: h } = plan;
  const effectiveVariance = a + (h - plan.maxColluders) * b * (w / (b + w));
  if (!(effectiveVariance >= requiredVariance(plan))) {
    throw new PrivacyError(`the plan has too little noise for its epsilon of ${plan.epsilon}`);
  }
  const uploadRange = plan.clip + 8 * Math.sqrt(a + h * b);
  const answerRange = 8 * Math.sqrt(w + plan.clients * b);
  if (!(plan.step >= (STEP_TOLERANCE * Math.max(uploadRange, answerRange)) / MOST_LEVELS)) {
    throw new PrivacyError("the plan's step is so fine that it would show the data's low bits");
  }
}

/** @param {Plan} plan @param {Limits} limits */
function checkClaims(plan, { maxEpsilon, maxDelta, minColluders, allowsZeroOut }) {
  if (plan.adjacency === "zero-out" && !allowsZeroOut) {
    throw new PrivacyError(
      "the plan's guarantee is only for zeroing this device's vector, which is weaker than for " +
        'replacing it; pass allowAdjacency: "zero-out" to accept that',
    );
  }
  if (plan.epsilon > maxEpsilon) {
    throw new PrivacyError(`the plan's epsilon is ${plan.epsilon}, above maxEpsilon ${maxEpsilon}`);
  }
  if (plan.delta > maxDelta) {
    throw new PrivacyError(`the plan's delta is ${plan.delta}, above maxDelta ${maxDelta}`);
  }
  if (plan.maxColluders < minColluders) {
    throw new PrivacyError(
      `the plan withstands ${plan.maxColluders} colluding trustee(s) of ${plan.trustees}, ` +
        `below minColluders ${minColluders}`,
    );
  }
}

/**
 * The most rounds that a device uploads in, which share its budget.
 * @param {Plan} plan
 */
export function chargedRounds(plan) {
  return plan.maxParticipations ?? plan.rounds;
}

/**
 * The Gaussian loss that one upload is charged.
 * @param {Plan} plan
 */
export function lossPerRound(plan) {
  return allowedLoss(plan.epsilon, plan.delta) / chargedRounds(plan) / MARGIN;
}

/**
 * s², the least effective variance that a device accepts.
 * @param {Plan} plan
 */
export function requiredVariance(plan) {
  const sensitivity = plan.adjacency === "replace" ? 2 * plan.clip : plan.clip;
  return sensitivity ** 2 / lossPerRound(plan);
}

/** @param {Plan} plan */
export function planDigest(plan) {
  const { clients, minResponders, maxColluders, dim, rounds, maxParticipations, adjacency } = plan;
  const extension = ["cordp/v2/plan", u64([0, 0, maxParticipations ?? 0]), f64([1, 0]), adjacency];
  return sha256(
    u64([clients, minResponders, maxColluders, dim, rounds, 0, plan.width, 0]),
    f64([plan.epsilon, plan.delta, plan.clip, plan.ownVariance, plan.pairVariance, plan.step]),
    ...(adjacency === "replace" && maxParticipations === null ? [] : extension),
    "cordp/v3/plan",
    u64([plan.trustees]),
    f64([plan.trusteeVariance]),
  );
}
