// Numbers as people read them. NaN, which stands for "nothing to measure", comes out as a dash.

/**
 * @param {number} value
 * @param {number} base
 * @param {string[]} units
 * @returns {string}
 */
function scaled(value, base, units) {
  if (!Number.isFinite(value)) return "–";
  let power = 0;
  // From 999.5 up, three figures would round to four digits.
  while (value / base ** power >= 999.5 && power < units.length - 1) power += 1;
  return `${Number((value / base ** power).toPrecision(3))}${units[power]}`;
}

/** @type {(value: number) => string} */
export const count = (value) => scaled(value, 1000, ["", " k", " M", " G", " T"]);

/** @type {(value: number) => string} */
export const bytes = (value) => scaled(value, 1024, [" B", " KiB", " MiB", " GiB", " TiB", " PiB"]);

/** @type {(value: number) => string} */
export const nanoseconds = (value) => scaled(value, 1000, [" ns", " µs", " ms", " s"]);

/** @type {(ratio: number) => string} */
export const percent = (ratio) => (Number.isFinite(ratio) ? `${Number((ratio * 100).toFixed(1))}%` : "–");

/** @type {(value: number, noun: string) => string} */
export const plural = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @type {(seconds: number) => string} */
export function duration(seconds) {
  const [days, hours, minutes] = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60].map(Math.floor);
  if (days > 0) return `${days} d ${hours} h`;
  if (hours > 0) return `${hours} h ${minutes} min`;
  return minutes > 0 ? `${minutes} min` : `${Math.floor(seconds)} s`;
}
