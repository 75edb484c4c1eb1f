import { encode } from 'uqr';

/** By whether the upper and the lower module are dark. */
const halves = [' ', '▄', '▀', '█'];
/** Black on white in any theme, since not every scanner reads an inverted code. */
const COLOURS = '\x1b[38;5;16;48;5;231m';
const RESET = '\x1b[0m';

/** On stderr, if that is a terminal and is wide enough. */
export function showQrCode(text: string): void {
  const { data, size } = encode(text, { border: 2 });
  if (!process.stderr.isTTY || process.env.TERM === 'dumb' || size > (process.stderr.columns || 80)) return;
  for (let y = 0; y < size; y += 2) {
    const line = data[y]?.map((isDark, x) => halves[2 * Number(isDark) + Number(data[y + 1]?.[x] ?? false)]);
    process.stderr.write(`${COLOURS}${line?.join('')}${RESET}\n`);
  }
}
