// A painter draws one plane's values on a canvas, between `low` and `high`. NaN is the mask.

const MOST_WIDTH = 560, MOST_HEIGHT = 900;
const BELOW = 256, ABOVE = 257;  // in a list of colours
// What has no value is hatched, since any one colour could pass for a value.
const hatching = (column, row) => (column + row) % 12 < 4 ? 0xff737373 : 0xffd9d9d9;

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

function gridPixels(plane, width, height) {
  const [x, y] = plane.axes, columns = nearestNodes(x, width), rows = nearestNodes(y, height).reverse();
  return Int32Array.from({ length: width * height }, (_, k) => {
    const i = columns[k % width], j = rows[Math.floor(k / width)];
    return plane.swapped ? i * y.length + j : j * x.length + i;
  });
}

function polygonsOf(plane, width, height) {
  let next = 0;
  return Array.from(plane.corner_counts, count => Array.from({ length: count }, () => ({
    x: plane.corners[2 * next] / 65535 * width,
    y: (1 - plane.corners[2 * next + 1] / 65535) * height,
    value: plane.corner_pixels[next++],
  })));
}

// Each pixel within a polygon shows the value of its nearest corner.
function polygonPixels(polygons, width, height) {
  const pixels = new Int32Array(width * height).fill(-1);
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
          pixels[row * width + column] = ring.reduce((a, b) => gap(b) < gap(a) ? b : a).value;
        }
      }
    }
  }
  return pixels;
}

function edgesOf(polygons, width, height) {
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  const pen = Object.assign(canvas.getContext("2d"), { strokeStyle: "#7779", lineWidth: 0.5 });
  for (const ring of polygons) {
    pen.beginPath();
    for (const corner of [...ring, ring[0]]) pen.lineTo(corner.x, corner.y);
    pen.stroke();
  }
  return canvas;
}

function planePainter(plane, width, height) {
  const polygons = plane.corners && polygonsOf(plane, width, height);
  const pixels = polygons ? polygonPixels(polygons, width, height) : gridPixels(plane, width, height);
  const edges = polygons && edgesOf(polygons, width, height);
  const image = new ImageData(width, height), out = new Uint32Array(image.data.buffer);
  return (pen, values, { low, high, colours, edged }) => {
    const palette = new Uint32Array(colours.buffer), span = high - low || 1;
    const shades = Uint32Array.from(values, value => {
      const share = (value - low) / span;  // the margin is more than the film's rounding
      if (Number.isNaN(share)) return 0;
      if (Math.abs(share - 0.5) > 0.51) return palette[share < 0 ? BELOW : ABOVE];
      return palette[Math.min(Math.max(Math.round(255 * share), 0), 255)];
    });
    for (let k = 0; k < out.length; k++) {
      out[k] = (pixels[k] >= 0 && shades[pixels[k]]) || hatching(k % width, Math.floor(k / width));
    }
    pen.putImageData(image, 0, 0);
    if (edges && edged) pen.drawImage(edges, 0, 0);
  };
}

function linePainter(plane, width, height) {
  const [x] = plane.axes, [left, right] = bounds(x);
  return (pen, values, { low, high, ink, behind }) => {
    for (const [line, strokeStyle] of [[behind ?? [], "#8889"], [values, ink]]) {
      Object.assign(pen, { strokeStyle, lineWidth: 3, lineJoin: "round" }).beginPath();
      line.forEach((value, k) => {
        const share = (value - low) / (high - low || 1);
        const point = [(x[k] - left) / (right - left) * width, (0.95 - 0.9 * share) * height];
        if (Number.isNaN(line[k - 1])) pen.moveTo(...point); else pen.lineTo(...point);
      });
      pen.stroke();
    }
  };
}

function painterOf(plane, isFlat) {
  const width = Math.round(isFlat ? 2 * MOST_WIDTH : Math.min(MOST_WIDTH, MOST_HEIGHT / plane.aspect));
  const height = Math.round(width * plane.aspect);
  const draw = (plane.axes.length === 1 ? linePainter : planePainter)(plane, width, height);
  return (canvas, values, style) => {
    const pen = Object.assign(canvas, { width, height }).getContext("2d");  // which clears it
    if (values) draw(pen, values, style);
  };
}
