// A painter draws one plane's values on a canvas, between `low` and `high`. NaN is the mask.

const WIDTH = 560;
const BELOW = 256, ABOVE = 257, MASKED = 258;  // in a list of colours

function bounds(values) {
  return values.reduce(([low, high], x) => [Math.min(low, x), Math.max(high, x)], [Infinity, -Infinity]);
}

// For each of `count` pixels along an axis, the nearest of its nodes.
function nearestNodes(nodes, count) {
  const [low, high] = bounds(nodes), margin = (high - low) / (2 * nodes.length);
  return Array.from({ length: count }, (_, k) => {
    const x = low - margin + (high - low + 2 * margin) * (k + 0.5) / count;
    return nodes.reduce((best, at, n) => Math.abs(at - x) < Math.abs(nodes[best] - x) ? n : best, 0);
  });
}

function gridPixels(plane, height) {
  const [x, y] = plane.axes, columns = nearestNodes(x, WIDTH), rows = nearestNodes(y, height).reverse();
  return Int32Array.from({ length: WIDTH * height }, (_, k) => {
    const i = columns[k % WIDTH], j = rows[Math.floor(k / WIDTH)];
    return plane.swapped ? i * y.length + j : j * x.length + i;
  });
}

function polygonsOf(plane, height) {
  let next = 0;
  return Array.from(plane.corner_counts, count => Array.from({ length: count }, () => ({
    x: plane.corners[2 * next] / 65535 * WIDTH,
    y: (1 - plane.corners[2 * next + 1] / 65535) * height,
    value: plane.corner_pixels[next++],
  })));
}

// Each pixel within a polygon shows the value of its nearest corner.
function polygonPixels(polygons, height) {
  const pixels = new Int32Array(WIDTH * height).fill(-1);
  for (const ring of polygons) {
    const [top, bottom] = bounds(ring.map(corner => corner.y));
    for (let row = Math.round(top); row < Math.round(bottom); row++) {
      const y = row + 0.5, cuts = [];
      ring.forEach((a, k) => {
        const b = ring[(k + 1) % ring.length];
        if ((a.y < y) !== (b.y < y)) cuts.push(Math.round(a.x + (y - a.y) / (b.y - a.y) * (b.x - a.x)));
      });
      cuts.sort((a, b) => a - b);
      for (let k = 0; k < cuts.length; k += 2) {
        for (let column = cuts[k]; column < cuts[k + 1]; column++) {
          const gap = corner => (corner.x - column - 0.5) ** 2 + (corner.y - y) ** 2;
          pixels[row * WIDTH + column] = ring.reduce((a, b) => gap(b) < gap(a) ? b : a).value;
        }
      }
    }
  }
  return pixels;
}

function edgesOf(polygons, height) {
  const canvas = Object.assign(document.createElement("canvas"), { width: WIDTH, height });
  const pen = Object.assign(canvas.getContext("2d"), { strokeStyle: "#7779", lineWidth: 0.5 });
  for (const ring of polygons) {
    pen.beginPath();
    for (const corner of [...ring, ring[0]]) pen.lineTo(corner.x, corner.y);
    pen.stroke();
  }
  return canvas;
}

function planePainter(plane, height) {
  const polygons = plane.corners && polygonsOf(plane, height);
  const pixels = polygons ? polygonPixels(polygons, height) : gridPixels(plane, height);
  const edges = polygons && edgesOf(polygons, height);
  const image = new ImageData(WIDTH, height), out = new Uint32Array(image.data.buffer);
  return (pen, values, { low, high, colours, edged }) => {
    const palette = new Uint32Array(colours.buffer), span = high - low || 1;
    const shades = Uint32Array.from(values, value => {
      const share = (value - low) / span;  // the margin is more than the film's rounding
      if (Number.isNaN(share)) return palette[MASKED];
      if (Math.abs(share - 0.5) > 0.51) return palette[share < 0 ? BELOW : ABOVE];
      return palette[Math.min(Math.max(Math.round(255 * share), 0), 255)];
    });
    for (let k = 0; k < out.length; k++) out[k] = pixels[k] < 0 ? 0 : shades[pixels[k]];
    pen.putImageData(image, 0, 0);
    if (edges && edged) pen.drawImage(edges, 0, 0);
  };
}

function linePainter(plane, height) {
  const [x] = plane.axes, [left, right] = bounds(x);
  return (pen, values, { low, high, ink, behind }) => {
    for (const [line, strokeStyle] of [[behind ?? [], "#b4bbc2"], [values, ink]]) {
      Object.assign(pen, { strokeStyle, lineWidth: 3, lineJoin: "round" }).beginPath();
      line.forEach((value, k) => {
        const share = (value - low) / (high - low || 1);
        const point = [(x[k] - left) / (right - left) * WIDTH, (0.95 - 0.9 * share) * height];
        if (Number.isNaN(line[k - 1])) pen.moveTo(...point); else pen.lineTo(...point);
      });
      pen.stroke();
    }
  };
}

function painterOf(plane) {
  const height = Math.round(WIDTH * plane.aspect), isLine = plane.axes.length === 1;
  const draw = (isLine ? linePainter : planePainter)(plane, height);
  return (canvas, values, style) => {
    const pen = Object.assign(canvas, { width: WIDTH, height }).getContext("2d");  // which clears it
    if (values) return draw(pen, values, style);
    Object.assign(pen, { font: "28px sans-serif", textAlign: "center", fillStyle: "#56606a" });
    pen.fillText("no run to compare with", WIDTH / 2, height / 2);
  };
}
