// The emulator's `value`, from the data that explorer.py packs. It mirrors gp/, emulators/ and data/transforms.py.
"use strict";

// Packed arrays become typed arrays, and matrices lists of rows.
function unpack(_, item) {
  if (!item || item.base64 === undefined) return item;
  const text = atob(item.base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const flat = new { f8: Float64Array, f4: Float32Array, i4: Int32Array, i1: Int8Array }[item.kind](bytes.buffer);
  const [rows, width] = item.shape;
  return width === undefined ? flat : Array.from({ length: rows }, (_, i) => flat.subarray(i * width, (i + 1) * width));
}

function dot(a, b, count = a.length) {
  let sum = 0;
  for (let i = 0; i < count; i++) sum += a[i] * b[i];
  return sum;
}

const clip = (value, low, high) => Math.min(high, Math.max(low, value));

// A vector times a list of rows.
function times(vector, rows) {
  const out = new Float64Array(rows.length ? rows[0].length : 0);
  rows.forEach((row, i) => { for (let j = 0; j < out.length; j++) out[j] += vector[i] * row[j]; });
  return out;
}

function cholesky(size, entry) {
  const factor = [];
  for (let i = 0; i < size; i++) {
    const row = new Float64Array(i + 1);
    for (let j = 0; j < i; j++) row[j] = (entry(i, j) - dot(row, factor[j], j)) / factor[j][j];
    row[i] = Math.sqrt(Math.max(entry(i, i) - dot(row, row, i), 1e-300));
    factor.push(row);
  }
  return factor;
}

function whiten(factor, vector) {
  const out = new Float64Array(factor.length);
  factor.forEach((row, i) => { out[i] = (vector[i] - dot(row, out, i)) / row[i]; });
  return out;
}

function correlation({ family, ranges }, a, b) {
  let sum = 0;
  for (let k = 0; k < a.length; k++) {
    const gap = (a[k] - b[k]) / ranges[k];
    sum += family === "exponential" ? Math.abs(gap) : gap * gap;
  }
  if (family === "exponential") return Math.exp(-sum);
  const root = Math.sqrt((family === "matern32" ? 3 : 5) * sum);
  return (1 + root + (family === "matern32" ? 0 : (5 / 3) * sum)) * Math.exp(-root);
}

function gpMean(gp, inputs, point, trend) {
  const local = times(inputs.map((run) => correlation(gp, run, point)), gp.weights);
  const level = times(trend, gp.coefficients);
  return Array.from(local, (value, j) => value + (level[j] ?? 0));
}

// Factorising here, once, keeps n x n numbers out of the page.
function gpVariance(gp, inputs, point, trend) {
  if (!gp.solved) {
    const count = Math.min(inputs.length, gp.most);
    const rows = Array.from({ length: count }, (_, i) => Math.floor((i * inputs.length) / count));
    const runs = rows.map((i) => inputs[i]);
    const factor = cholesky(count, (i, j) =>
      i === j ? 1 + gp.nugget + (gp.noise ? gp.noise[rows[i]] : 0) : correlation(gp, runs[i], runs[j]));
    const columns = trend.map((_, q) => whiten(factor, rows.map((i) => (gp.trend ? gp.trend[i][q] : 1))));
    gp.solved = { runs, factor, columns, gram: cholesky(columns.length, (i, j) => dot(columns[i], columns[j])) };
  }
  const { runs, factor, columns, gram } = gp.solved;
  const white = whiten(factor, runs.map((run) => correlation(gp, run, point)));
  const unexplained = whiten(gram, columns.map((column, q) => trend[q] - dot(column, white)));
  const share = Math.max(1 - dot(white, white), 0) + dot(unexplained, unexplained) + gp.nugget;
  return Array.from(gp.sills, (sill) => share * sill);
}

function withRidge(coefficients, unit) {
  if (!coefficients.length) return unit;
  const centred = unit.map((value) => 2 * value - 1);
  const products = centred.flatMap((first, i) => centred.slice(i + 1).map((second) => first * second));
  return [...unit, dot(coefficients, [...centred, ...centred.map((value) => value * value), ...products])];
}

function unwarp({ knots, levels }, level) {
  const last = levels.length - 1, inside = clip(level, levels[0], levels[last]);
  const k = Math.max(1, levels.findIndex((edge) => edge >= inside));
  const between = knots[k - 1] + ((inside - levels[k - 1]) * (knots[k] - knots[k - 1])) / (levels[k] - levels[k - 1]);
  return between + ((level - inside) * (knots[last] - knots[0])) / (levels[last] - levels[0]);
}

// The scores as a mixture: [{weight, mean, variance}], of which the middle one is the median.
function robustForecast(scores, split, unit) {
  const members = scores.members.map(({ gp, ridge, warp, linear, dependent }) => {
    const at = [gp, gp.inputs, withRidge(ridge, unit), linear ? [1, ...unit.filter((_, k) => !dependent.includes(k))] : [1]];
    return { warp, mean: gpMean(...at)[0], sd: Math.sqrt(gpVariance(...at)[0]) + 1e-9 };
  });
  return scores.nodes.map((node, q) => {
    const amount = members.reduce((sum, m) => sum + unwarp(m.warp, m.mean + m.sd * node), 0) / members.length;
    const point = [...unit, clip((amount - scores.amounts[0]) / scores.amounts[1], -0.05, 1.1)];
    const mean = [], variance = [];
    for (const gp of scores.gps) {
      if (mean.length < split) variance.push(...gpVariance(gp, scores.inputs, point, [1]));
      mean.push(...gpMean(gp, scores.inputs, point, [1]));
    }
    return { weight: amount > 0 ? scores.shares[q] : 0, mean, variance };
  });
}

function splineTrend({ curves, rotation }, covariates) {
  const columns = curves.flatMap(({ breaks, pieces }, k) => {
    const piece = clip(breaks.filter((edge) => edge <= covariates[k]).length - 1, 0, pieces.length - 1);
    return pieces[piece].map((powers) => powers.reduce((sum, c) => sum * (covariates[k] - breaks[piece]) + c, 0));
  });
  return times([1, ...columns], rotation);
}

// With one Gaussian the chance of presence passes a half where the logit passes zero, whatever the variance.
function paperForecast(scores, split, unit) {
  const presence = scores.presence.map((gp) => gpMean(gp, scores.inputs, unit, [])[0]);
  const thickness = scores.thickness.map((gp, j) =>
    gpMean(gp, scores.thicknessInputs, unit, splineTrend(scores.splines[scores.degrees[j]], presence))[0]);
  return [{ weight: 1, mean: [...presence, ...thickness], variance: presence.map(() => 0) }];
}

function untransform({ name, switch: knee }, height) {
  if (name === "signed") return height;
  if (name === "log") return Math.exp(height);
  if (name === "identity") return Math.max(height, 0);
  return height > knee ? height : knee * Math.exp(height / knee - 1);
}

// The value of each shown cell at a point of the unit cube: 0 where absent, NaN where no run has a value.
function predict(data, unit, time) {
  const { scores, split } = data;
  const mixture = (scores.members ? robustForecast : paperForecast)(scores, split, unit);
  const heights = Float64Array.from([1, ...mixture[mixture.length >> 1].mean.slice(split)]);
  return Float64Array.from(data.rows[time], (row) => {
    if (row < 0) return row === -1 ? 0 : NaN;
    const loadings = data.presence[row];
    let chance = 0;
    for (const { weight, mean, variance } of mixture) {
      let logit = loadings[0], spread = 0;
      for (let j = 0; j < split; j++) {
        logit += mean[j] * loadings[j + 1];
        spread += variance[j] * loadings[j + 1] * loadings[j + 1];
      }
      chance += weight / (1 + Math.exp((-(scores.sharpness ?? 1) * logit) / Math.sqrt(1 + (Math.PI / 8) * spread)));
    }
    const height = Math.min(dot(heights, data.thickness[row]), data.ceilings[row]);
    return chance > 0.5 ? untransform(data.transform, height) : 0;
  });
}
