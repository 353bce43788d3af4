// The controls, and the values that they select. Users' text is only ever set as text.

const ARRAYS = {
  uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array,
  int16: Int16Array, float32: Float32Array, float64: Float64Array,
};
const MOST_EDGED = 6000, LOOP_MILLISECONDS = 4000;
const FLAT = 0.3;  // height over width, below which the panels are stacked

async function unpacked(item) {
  if (item?.deflated !== undefined) {
    const bytes = Uint8Array.from(atob(item.deflated), letter => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new ARRAYS[item.type](await new Response(stream).arrayBuffer());
  }
  if (item && typeof item === "object") {
    for (const key of Object.keys(item)) item[key] = await unpacked(item[key]);
  }
  return item;
}

const element = id => document.getElementById(id);
const film = await unpacked(JSON.parse(element("film").textContent));
const sliders = [...document.querySelectorAll(".parameter")], painters = [];
const nearest = (list, gap) => list.reduce((best, item, k) => gap(item) < gap(list[best]) ? k : best, 0);
const near = (values, wanted) => nearest(values, value => Math.abs(value - wanted));
const isSame = (values, others) => values.every((value, k) => value === others[k]);

let run = film.runs[0];  // null between the runs
let wanted = [];  // each parameter's value: a run's, or else at a stop of each slider
let isMarked = false;
let now = run.times[run.times.length >> 1], timer = null;

// Four digits, and more where the values within a `span` share their first ones.
function brief(value, span = 0) {
  const shared = span ? Math.floor(Math.log10(Math.max(Math.abs(value) / span, 1))) : 0;
  return String(Number(value.toPrecision(Math.min(4 + shared, 15))));
}

function parameterText(value, k) {
  const { stops } = film.parameters[k];
  return brief(value, stops.at(-1) - stops[0]);
}

function settingText(values) {
  return values.map((value, k) => `${film.parameters[k].name} = ${parameterText(value, k)}`).join(", ");
}

// The number of the prediction at the sliders' stops.
function setting() {
  return sliders.reduce((sum, slider, k) => sum * film.parameters[k].stops.length + slider.valueAsNumber, 0);
}

// Between two sets of values, with each parameter's range as 1 on its own scale.
function distance(values, others) {
  return Math.hypot(...values.map((value, k) => {
    const { stops, log } = film.parameters[k], scaled = log ? Math.log : Number;
    return (scaled(value) - scaled(others[k])) / (scaled(stops.at(-1)) - scaled(stops[0]) || 1);
  }));
}

// What the panels show, if it is not just a run at the sliders' values; and why one is empty.
function explanation() {
  if (!sliders.length || (run && isSame(run.values, wanted))) return { status: "", lacking: "" };
  const next = nearest(film.all_runs, values => distance(values, wanted));
  const isMade = isSame(film.all_runs[next], wanted);
  const lacking = isMade ? `run ${next + 1} is not in the film` : "no run to compare with";
  const other = isMade ? `Run ${next + 1} was made at these values, but is not in the film.`
    : `The nearest run is ${next + 1}, at ${settingText(film.all_runs[next])}.`;
  const shown = run ? `This page has no room for predictions, so it shows run ${run.number}.`
    : `Predicted at ${settingText(wanted)}.`;
  return { status: `${shown} ${other}`, lacking };
}

function picture({ span: [low, high], levels }, frame, size) {
  const own = levels.subarray(frame * size, (frame + 1) * size);
  return Float64Array.from(own, level => level ? low + (high - low) * (level - 1) / 254 : NaN);
}

function frontAt({ phi, front }, value) {
  let [low, high] = [0, phi.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (phi[middle] < value) low = middle; else high = middle;
  }
  const share = Math.min(Math.max((value - phi[low]) / (phi[high] - phi[low]), 0), 1);
  return front[low] + share * (front[high] - front[low]);
}

// f(φ), or with states L + (R − L) f(φ), for the coefficients of one `frame`.
function evaluated(variable, plane, frame, size) {
  const { rank, coefficients, modes } = film.prediction, { offsets, roles, limits: [low, high] } = variable;
  return new Float64Array(size).map((_, pixel) => {
    const parts = [0, 0, offsets.left ?? offsets.q ?? 0, offsets.right ?? 1];
    for (let k = 0; k < rank; k++) parts[roles[k]] += coefficients[frame * rank + k] * modes[plane][pixel * rank + k];
    const [, phi, left, right] = parts;
    return Math.min(Math.max(left + (right - left) * frontAt(variable, phi), low ?? -Infinity), high ?? Infinity);
  });
}

// At the sliders' values, with the mask of `like`. A front that never retreats is held at its peak.
function predicted(variable, plane, step, like) {
  const { times, drawn } = film.prediction, first = setting() * times.length;
  const images = drawn[variable.key], [sign, slack] = variable.monotony ?? [];
  let values = images ? picture(images[plane], first + step, like.length) : evaluated(variable, plane, first + step, like.length);
  for (let earlier = 0; !images && sign && earlier < step; earlier++) {
    const before = evaluated(variable, plane, first + earlier, like.length);
    values = values.map((value, pixel) => sign * Math.max(sign * value, sign * before[pixel] - slack));
  }
  return values.map((value, pixel) => Number.isNaN(like[pixel]) ? NaN : value);
}

function label(slider, text) {
  slider.nextElementSibling.textContent = text;
  slider.setAttribute("aria-valuetext", text);
}

function write(parent, texts) {
  parent.querySelectorAll("span").forEach((span, k) => { span.textContent = texts[k]; });
}

const ends = (low, high) => [brief(low, high - low), brief(high, high - low)];

function showScale(id, { low, high, colours: list }) {
  const colours = new Uint8ClampedArray(list.buffer, 0, 4 * 256);
  element(id).querySelector("canvas").getContext("2d").putImageData(new ImageData(colours, 256), 0, 0);
  write(element(id), ends(low, high));
}

// A line may break at any space, but not within a number.
function remark(span, words) {
  span.replaceChildren(...words.split(" ").flatMap(word => [
    Object.assign(document.createElement("span"), { className: "whole", textContent: word }), " ",
  ]));
}

function show() {
  const { times, labels } = run ?? film.prediction, step = nearest(times, time => Math.abs(time - now));
  Object.assign(element("time"), { max: times.length - 1, value: step });
  label(element("time"), labels[step]);
  sliders.forEach((slider, k) => label(slider, parameterText(wanted[k], k)));
  const { status, lacking } = explanation(), variable = film.variables[element("variable").selectedIndex];
  element("shown").textContent = variable ? status : "The film has no room for this variable.";
  document.querySelector(".panels").hidden = !variable;
  element("worst").hidden = !variable?.worst;
  if (!variable) return;
  element("run").selectedIndex = run ? film.runs.indexOf(run) : film.runs.length;

  const index = element("plane").selectedIndex, plane = film.planes[index], isLine = plane.axes.length === 1;
  const pictures = variable.planes[index];
  const earlier = film.runs.slice(0, film.runs.indexOf(run));
  const frame = run ? earlier.reduce((sum, own) => sum + own.times.length, step) : 0;
  const [data, ftr, pod] = ["data", "ftr_error", "pod_error"].map(key => picture(pictures[key], frame, plane.size));
  const plus = error => data.map((value, k) => value + error[k]);
  const reach = Math.max(pictures.ftr_error.span[1], pictures.pod_error.span[1]) || 1;
  const ownReach = (element("magnify").checked && pictures.ftr_error.span[1]) || reach;
  const [low, high] = bounds([...variable.range, ...(isLine ? variable.pod_range : [])]);
  const field = { low, high, colours: film.colours.field, behind: run && data };
  const signed = most => ({ low: -most, high: most, colours: film.colours.signed });
  const expected = run ? "" : `${Number((100 * film.prediction.expected[variable.key][setting()]).toPrecision(2))}%`;
  const worst = isMarked && run && variable.worst?.frame === frame && variable.worst.plane === index && variable.worst;

  const panels = {
    data: [run && data, field, ""],
    ftr: [run ? plus(ftr) : predicted(variable, index, step, data), field, run ? "" : `predicted, with an expected error of ${expected}`],
    pod: [run && plus(pod), field, ""],
    ftr_error: [run && ftr, signed(ownReach), run ? `${variable.errors.ftr[frame]} in this snapshot` : ""],
    pod_error: [run && pod, signed(reach), run ? `${variable.errors.pod[frame]} in this snapshot` : ""],
  };
  const theme = getComputedStyle(document.documentElement), isFlat = plane.aspect < FLAT;
  painters[index] ??= painterOf(plane, isFlat);
  for (const [id, [values, style, note]] of Object.entries(panels)) {
    const ink = theme.getPropertyValue(id === "data" ? "--ink" : `--${id.slice(0, 3)}`);
    painters[index](element(id), values, { ...style, ink, edged: element("edges").checked });
    const part = name => element(id).closest("figure").querySelector(name);
    remark(part(".remark"), note);
    const up = worst && (worst.up ?? 0.05 + 0.9 * (values[near(plane.axes[0], worst.x)] - style.low) / (style.high - style.low || 1));
    Object.assign(part(".mark"), { hidden: !worst || id.startsWith("pod") });
    if (worst) Object.assign(part(".mark").style, { left: `${100 * worst.across}%`, bottom: `${100 * up}%` });
    part(".absent").textContent = values ? "" : lacking;
    write(part(".up"), ends(style.low, style.high));
    write(part(".across"), [...ends(...bounds(plane.axes[0])), plane.across]);
  }
  showScale("field", field);
  showScale("signed", signed(ownReach));
  showScale("pod_signed", signed(reach));
  element("pod_signed").hidden = ownReach === reach;
  element("signed").querySelector("b").textContent = ownReach === reach ? "The error" : "FTR's error";
  element("extent").textContent = plane.extent;
  element("distortion").textContent = plane.distortion ? `${plane.distortion}.` : "";
  element("edges").parentElement.hidden = !plane.corners;
  element("player").style.setProperty("--aspect", plane.aspect);
  document.querySelector(".panels").className = `panels${isLine ? " line" : ""}${isFlat ? " flat" : ""}`;
}

function goTo(step) {
  const { times } = run ?? film.prediction;
  now = times[step % times.length];
  show();
}

function takeRun(chosen) {
  [run, wanted] = [chosen, chosen.values ?? []];
  sliders.forEach((slider, k) => { slider.value = near(film.parameters[k].stops, run.values[k]); });
  show();
}

// The run at the sliders' values; or else the prediction, or failing that the nearest run.
function followSliders() {
  wanted = sliders.map((slider, k) => film.parameters[k].stops[slider.value]);
  const next = film.runs[nearest(film.runs, own => distance(own.values, wanted))];
  run = film.prediction && !isSame(next.values, wanted) ? null : next;
  show();
}

function togglePlay() {
  const pause = Math.min(Math.max(LOOP_MILLISECONDS / (Number(element("time").max) + 1), 60), 500);
  timer = timer ? clearInterval(timer) : setInterval(() => goTo(element("time").valueAsNumber + 1), pause);
  element("play").textContent = timer ? "Pause" : "Play";
}

function stopPlaying() {
  if (timer) togglePlay();
}

function goToWorst() {
  const { worst } = film.variables[element("variable").selectedIndex];
  let { frame } = worst, k = 0;
  while (frame >= film.runs[k].times.length) frame -= film.runs[k++].times.length;
  if (worst.plane !== undefined) element("plane").selectedIndex = worst.plane;
  isMarked = true;
  stopPlaying();
  now = film.runs[k].times[frame];
  takeRun(film.runs[k]);
}

function offer(id, names) {
  element(id).append(...names.map(name => new Option(name)));
}

offer("plane", film.planes.map(plane => plane.name));
offer("run", [...film.runs.map(own => `${own.number}`), "none"]);
element("run").lastElementChild.disabled = true;
element("edges").checked = film.planes[0].corner_counts?.length <= MOST_EDGED;

element("play").addEventListener("click", togglePlay);
element("worst").addEventListener("click", goToWorst);
element("time").addEventListener("pointerdown", stopPlaying);
element("time").addEventListener("input", event => { stopPlaying(); goTo(event.target.valueAsNumber); });
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", show);
element("run").addEventListener("change", event => takeRun(film.runs[event.target.selectedIndex]));
for (const slider of sliders) slider.addEventListener("input", followSliders);
for (const id of ["plane", "variable", "magnify", "edges"]) element(id).addEventListener("change", show);
takeRun(run);
element("player").hidden = false;
