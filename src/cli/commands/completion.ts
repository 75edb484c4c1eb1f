import type { Command } from 'commander';
import { readStdin, usage } from '../common.js';
import { complete } from '../completion/candidates.js';
import { shells } from '../completion/shells.js';
import { writeOut } from '../output.js';

const MAX_LINE_BYTES = 2 ** 20;

export async function run(
  name: keyof typeof shells,
  flags: { reply?: boolean },
  program: Command,
): Promise<void> {
  const shell = shells[name];
  if (!flags.reply) return writeOut(shell.script);
  const input = await readStdin(MAX_LINE_BYTES, () =>
    usage('the line is too long to complete', 'shorten it'),
  );
  const question = input.toString().split('\0').slice(0, -1);
  const lines = shell.reply(question, (words, current) => complete(program, words, current));
  await writeOut(`${lines.join('\n')}\n`);
}
