// The controls, and the values that they select. Users' text is only ever set as text.

const ARRAYS = {
  uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array,
  int16: Int16Array, float32: Float32Array, float64: Float64Array,
};
const MOST_EDGED = 6000, LOOP_MILLISECONDS = 4000;
const LEVEL_SET = 1, LEFT = 2;  // roles of a mode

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
const brief = value => String(Number(value.toPrecision(4)));
const nearest = (list, gap) => list.reduce((best, item, k) => gap(item) < gap(list[best]) ? k : best, 0);
const stopNear = (k, value) => nearest(film.parameters[k].stops, stop => Math.abs(stop - value));

let run = film.runs[0];  // null between the runs
let now = run.times[run.times.length >> 1], timer = null;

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

// f(φ), or with states L + (R − L) f(φ), at the sliders' values, with the mask of `like`.
function predicted(variable, plane, step, like) {
  const { rank, coefficients, modes, times } = film.prediction;
  const setting = sliders.reduce((sum, slider) => sum * (Number(slider.max) + 1) + slider.valueAsNumber, 0);
  const first = (setting * times.length + step) * rank;
  return like.map((known, pixel) => {
    const parts = [0, 0, 0, variable.roles?.includes(LEFT) ? 0 : 1];
    for (let k = 0; k < rank; k++) {
      parts[variable.roles?.[k] ?? LEVEL_SET] += coefficients[first + k] * modes[plane][pixel * rank + k];
    }
    const [, phi, left, right] = parts;
    return Number.isNaN(known) ? NaN : left + (right - left) * frontAt(variable, phi);
  });
}

function label(slider, text) {
  slider.nextElementSibling.textContent = text;
  slider.setAttribute("aria-valuetext", text);
}

function showScale(id, low, high, isLine) {
  const [canvas, ...ends] = element(id).querySelectorAll("canvas, span");
  const colours = new Uint8ClampedArray(film.colours[id].buffer, 0, 4 * 256);
  canvas.getContext("2d").putImageData(new ImageData(colours, 256), 0, 0);
  canvas.hidden = isLine;
  ends[0].textContent = (isLine ? "from " : "") + brief(low);
  ends[1].textContent = (isLine ? "to " : "") + brief(high);
}

function show() {
  const { times, labels } = run ?? film.prediction, step = nearest(times, time => Math.abs(time - now));
  Object.assign(element("time"), { max: times.length - 1, value: step });
  label(element("time"), labels[step]);
  sliders.forEach((slider, k) => label(slider, brief(run?.values[k] ?? film.parameters[k].stops[slider.value])));
  element("run").selectedIndex = run ? film.runs.indexOf(run) : film.runs.length;

  const index = element("plane").selectedIndex, plane = film.planes[index], isLine = plane.axes.length === 1;
  const variable = film.variables[element("variable").selectedIndex], pictures = variable.planes[index];
  const earlier = film.runs.slice(0, film.runs.indexOf(run));
  const frame = run ? earlier.reduce((sum, own) => sum + own.times.length, step) : 0;
  const [data, ftr, pod] = ["data", "ftr_error", "pod_error"].map(key => picture(pictures[key], frame, plane.size));
  const plus = error => data.map((value, k) => value + error[k]);
  const reach = Math.max(pictures.ftr_error.span[1], pictures.pod_error.span[1]) || 1;
  const ownReach = (element("magnify").checked && pictures.ftr_error.span[1]) || reach;
  const [low, high] = bounds([...variable.range, ...(isLine ? variable.pod_range : [])]);
  const field = { low, high, colours: film.colours.field, behind: run && data };
  const signed = most => ({ low: -most, high: most, colours: film.colours.signed });
  const scaleNote = element("magnify").checked ? `, within ±${brief(ownReach)}` : "";

  const panels = {
    data: [run && data, field, ""],
    ftr: [run ? plus(ftr) : predicted(variable, index, step, data), field, run ? "" : "predicted"],
    pod: [run && plus(pod), field, ""],
    ftr_error: [run && ftr, signed(ownReach), run ? `relative ${variable.errors.ftr[frame]}${scaleNote}` : ""],
    pod_error: [run && pod, signed(reach), run ? `relative ${variable.errors.pod[frame]}` : ""],
  };
  painters[index] ??= painterOf(plane);
  for (const [id, [values, style, note]] of Object.entries(panels)) {
    const ink = { ftr: "#0b63b6", pod: "#d9690f" }[id.slice(0, 3)] ?? "#1c2126";
    painters[index](element(id), values, { ...style, ink, edged: element("edges").checked });
    element(id).previousElementSibling.lastElementChild.textContent = note;
  }
  showScale("field", low, high, isLine);
  showScale("signed", -reach, reach, isLine);
  element("extent").textContent = plane.extent;
  element("edges").parentElement.hidden = !plane.corners;
  element("player").style.setProperty("--aspect", plane.aspect);
}

function goTo(step) {
  const { times } = run ?? film.prediction;
  now = times[step % times.length];
  show();
}

function takeRun(chosen) {
  run = chosen;
  sliders.forEach((slider, k) => { slider.value = stopNear(k, run.values[k]); });
  show();
}

// The run at the sliders' values; or else the prediction, or failing that the nearest run.
function followSliders() {
  const there = own => own.values.every((value, k) => value === film.parameters[k].stops[sliders[k].value]);
  const gap = own => Math.hypot(...own.values.map((value, k) => stopNear(k, value) - sliders[k].value));
  run = film.runs.find(there) ?? (film.prediction ? null : film.runs[nearest(film.runs, gap)]);
  show();
}

function togglePlay() {
  const pause = Math.min(Math.max(LOOP_MILLISECONDS / (Number(element("time").max) + 1), 60), 500);
  timer = timer ? clearInterval(timer) : setInterval(() => goTo(element("time").valueAsNumber + 1), pause);
  element("play").textContent = timer ? "Pause" : "Play";
}

function offer(id, names) {
  element(id).append(...names.map(name => new Option(name)));
}

offer("plane", film.planes.map(plane => plane.name));
offer("variable", film.variables.map(variable => variable.name));
offer("run", [...film.runs.map(own => `${own.number}`), "none"]);
element("run").lastElementChild.disabled = true;
element("edges").checked = film.planes[0].corner_counts?.length <= MOST_EDGED;

element("play").addEventListener("click", togglePlay);
element("time").addEventListener("input", event => goTo(event.target.valueAsNumber));
element("run").addEventListener("change", event => takeRun(film.runs[event.target.selectedIndex]));
for (const slider of sliders) slider.addEventListener("input", followSliders);
for (const id of ["plane", "variable", "magnify", "edges"]) element(id).addEventListener("change", show);
takeRun(run);
element("player").hidden = false;
