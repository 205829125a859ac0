// Numbers and times as people read them. A missing value is a dash.

const LOCALE = "en-US";

function formatter(options) {
  const { format } = new Intl.NumberFormat(LOCALE, { signDisplay: "negative", ...options });
  return (value) => (Number.isFinite(value) ? format(value).replace("-", "−") : "–");
}

const significant = (digits) => ({
  minimumSignificantDigits: digits,
  maximumSignificantDigits: digits,
});

export const count = formatter({ maximumFractionDigits: 0 });
export const rate = formatter({ style: "percent", ...significant(3) });
export const share = formatter({ style: "percent", maximumSignificantDigits: 2 });
export const rateTick = formatter({ style: "percent", maximumSignificantDigits: 9 });

function anySize(options) {
  const [plain, scientific] = [{}, { notation: "scientific" }].map((notation) =>
    formatter({ ...options, ...notation }),
  );
  const isPlain = (size) => size === 0 || (size >= 1e-6 && size < 1e9);
  return (value) => (isPlain(Math.abs(value)) ? plain(value) : scientific(value));
}

export const number = anySize(significant(4));
export const numberTick = anySize({ maximumSignificantDigits: 9 });

const [hundredths, twoDigits] = [
  formatter({ minimumFractionDigits: 2, maximumFractionDigits: 2 }),
  anySize({ maximumSignificantDigits: 2 }),
];
export const ratio = (value) => (value >= 0.1 && value < 10 ? hundredths : twoDigits)(value);

/** Predicted ÷ observed in words, such as "12% too high". */
export function timesOff(value) {
  if (Math.abs(value - 1) < 0.001) return "on target";
  const side = value > 1 ? "high" : "low";
  const factor = Math.max(value, 1 / value);
  return `${factor < 2 ? share(Math.abs(value - 1)) : `${twoDigits(factor)} times`} too ${side}`;
}

/** How a model's labels and predictions are written. */
export const labelFormat = (config) => (config.label_type === "probability" ? rate : number);

export const plural = (amount, noun) => `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;

const UNITS = [
  ["day", 86_400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
];

export function duration(seconds) {
  if (seconds === 0) return "0 sec";
  const [unit, size] = UNITS.find(([, size]) => seconds >= size) ?? ["millisecond", 0.001];
  const options = { style: "unit", unit, unitDisplay: "short", maximumSignificantDigits: 2 };
  return formatter(options)(seconds / size);
}

export function ago(isoTime) {
  if (!isoTime) return "–";
  const seconds = (Date.now() - Date.parse(isoTime)) / 1000;
  if (seconds < 60) return "just now";
  const [unit, size] = UNITS.find(([, size]) => seconds >= size);
  return `${plural(Math.floor(seconds / size), unit)} ago`;
}

// Unlike Intl.DateTimeFormat, this does not throw on an absurd timestamp.
const timeFormat = (options) => (seconds) =>
  new Date(seconds * 1000).toLocaleString(LOCALE, { hourCycle: "h23", ...options });

export const month = timeFormat({ month: "short", year: "numeric" });
export const day = timeFormat({ month: "short", day: "numeric" });
export const minute = timeFormat({ timeStyle: "short" });
export const second = timeFormat({ timeStyle: "medium" });
const [year, date] = [{ year: "numeric" }, { dateStyle: "medium" }].map(timeFormat);
const isThisYear = (seconds) => year(seconds) === year(Date.now() / 1000);
export const moment = (seconds) =>
  `${(isThisYear(seconds) ? day : date)(seconds)}, ${second(seconds)}`;
export const momentOf = (time) => moment(new Date(time) / 1000);
