// Exact calibration of the Gaussian mechanism (Balle and Wang 2018, Theorem 8). A mechanism is
// described by its loss, which is sensitivity² / variance. Losses add under composition.

const ROUNDING = 8 * Number.EPSILON;

/**
 * The largest loss that is (ε, δ)-private, rounded down.
 * @param {number} epsilon @param {number} delta
 */
export function allowedLoss(epsilon, delta) {
  let safe = 1e-60;
  let unsafe = 1e60;
  for (let step = 0; step < 64; step++) {
    const middle = Math.sqrt(safe * unsafe);
    if (logDelta(epsilon, middle) <= Math.log(delta)) safe = middle;
    else unsafe = middle;
  }
  return safe;
}

/**
 * An upper bound on ln(Φ(−a) − e^ε·Φ(−b)), where a and b are ε/μ ∓ μ/2, and μ² is the loss. As
 * e^ε·φ(b) = φ(a), the second term is R(b)/R(a) times the first, where R is Mills' ratio.
 * @param {number} epsilon @param {number} loss
 */
function logDelta(epsilon, loss) {
  const mu = Math.sqrt(loss);
  const a = epsilon / mu - mu / 2;
  const b = epsilon / mu + mu / 2;
  // The two terms nearly cancel at a small ε, so their rounding error counts against us.
  const gap = Math.max(logMills(a) - logMills(b), 0) + ROUNDING;
  return logDensity(a) + logMills(a) + Math.log(-Math.expm1(-gap));
}

/**
 * ln φ(x).
 * @param {number} x
 */
function logDensity(x) {
  return -(x * x + Math.log(2 * Math.PI)) / 2;
}

/**
 * ln(Φ(−x)/φ(x)), by Abramowitz and Stegun 26.2.11 and 26.2.14.
 * @param {number} x @returns {number}
 */
function logMills(x) {
  if (x <= -1) return Math.log1p(-Math.exp(logDensity(x) + logMills(-x))) - logDensity(x);
  if (x < 1) {
    let series = 0;
    for (let odd = 41; odd >= 1; odd -= 2) series = (1 + x * x * series) / odd;
    return Math.log(Math.exp(-logDensity(x)) / 2 - x * series);
  }
  let fraction = x;
  for (let depth = 500; depth >= 1; depth--) fraction = x + depth / fraction;
  return -Math.log(fraction);
}
