// Each shell's script, and the reply that it reads. A script holds no command or name: at each Tab it asks
// `outboxd completion SHELL --reply`, on stdin, since the line may hold a code. No shell evaluates the reply.
import type { Candidate, Completion } from './candidates.js';

type Complete = (words: string[], current: string) => Completion;

interface Shell {
  script: string;
  /** The first line is `words`, `files` or `folders`. Each further one is a candidate. */
  reply(question: string[], complete: Complete): string[];
}

function linesOf({ candidates }: Completion, format: (candidate: Candidate) => string | []): string[] {
  return Array.isArray(candidates) ? ['words', ...candidates.flatMap(format)] : [candidates];
}

/** Splits a line as bash would, with no expansion. `quote` is the one that is still open at its end. */
function splitLine(line: string): { words: string[]; current: string; quote: string; isEscaping: boolean } {
  const words: string[] = [];
  let word: string | undefined;
  let quote = '';
  let isEscaping = false;
  for (const character of line) {
    let text = '';
    if (isEscaping) {
      text = quote && !'"$`\\'.includes(character) ? `\\${character}` : character;
      isEscaping = false;
    } else if (character === '\\' && quote !== "'") isEscaping = true;
    else if (character === quote) quote = '';
    else if (!quote && `"'`.includes(character)) quote = character;
    else if (!quote && ' \t\n'.includes(character)) {
      if (word !== undefined) words.push(word);
      word = undefined;
      continue;
    } else text = character;
    word = (word ?? '') + text;
  }
  return { words, current: word ?? '', quote, isEscaping };
}

function quoteForBash(text: string, quote: string): string {
  if (!quote) return text.replace(/[^\w./,+\u0080-\uffff-]/g, '\\$&');
  const quoted =
    quote === "'" ? text.replaceAll("'", `'\\''`) : text.replace(/["$`\\]/g, '\\$&').replaceAll('!', '"\\!"');
  // Readline closes the quote, unless the word already ends with that character.
  return quoted.endsWith(quote) ? quoted + quote : quoted;
}

const bash: Shell = {
  script: `# Tab completion for outboxd in bash.
_outboxd() {
  local kind line
  COMPREPLY=()
  {
    read -r kind
    while IFS= read -r line; do COMPREPLY+=("$line"); done
  } < <(printf '%s\\0' "\${COMP_LINE:0:COMP_POINT}" "$2" | command outboxd completion bash --reply 2>/dev/null)
  # macOS has bash 3, which has no compopt, and then offers files wherever nothing else fits.
  case $kind in
    words) compopt +o default 2>/dev/null ;;
    folders) compopt +o default -o dirnames 2>/dev/null ;;
  esac
  return 0
}
complete -o default -F _outboxd outboxd
`,
  // bash neither unquotes words nor quotes candidates, and replaces only `typed`: what follows a quote, = or :.
  reply([line = '', typed = ''], complete) {
    const { words, current, quote, isEscaping } = splitLine(line);
    const completion = complete(words.slice(1), current);
    const start = current.slice(completion.prefix.length);
    const kept = isEscaping ? typed.slice(0, -1) : typed;
    return linesOf(completion, ({ value }) =>
      value.startsWith(start) ? kept + quoteForBash(value.slice(start.length), quote) : [],
    );
  },
};

const zsh: Shell = {
  script: `#compdef outboxd
_outboxd() {
  local -a lines
  lines=("\${(@f)$(printf '%s\\0' "\${(@Q)words[2,CURRENT-1]}" "$PREFIX" | command outboxd completion zsh --reply 2>/dev/null)}")
  local kind=$lines[1]
  shift lines
  compset -P 1 '--[^=]#='
  case $kind in
    words) _describe outboxd lines ;;
    files) _files ;;
    folders) _files -/ ;;
  esac
}
# From a folder in $fpath, this file is itself the function.
if [[ $funcstack[1] == _outboxd ]]; then _outboxd "$@"; else compdef _outboxd outboxd; fi
`,
  reply: (words, complete) =>
    linesOf(
      complete(words.slice(0, -1), words.at(-1) ?? ''),
      ({ value, description }) => value.replace(/[\\:]/g, '\\$&') + (description ? `:${description}` : ''),
    ),
};

const fish: Shell = {
  script: `# Tab completion for outboxd in fish.
function __outboxd_complete
    set -l words (commandline -opc)
    set -l current (commandline -ct)
    set -l lines (printf '%s\\0' $words[2..] "$current" | command outboxd completion fish --reply 2>/dev/null)
    switch "$lines[1]"
        case words
            string join \\n -- $lines[2..]
        case files
            # A command that has no completions gets fish's own, of paths.
            complete -C "__outboxd_paths $current"
        case folders
            complete -C "__outboxd_paths $current" | string match -e -r '/$'
    end
end
complete -c outboxd -f -a '(__outboxd_complete)'
`,
  reply(words, complete) {
    const completion = complete(words.slice(0, -1), words.at(-1) ?? '');
    return linesOf(
      completion,
      ({ value, description = '' }) => `${completion.prefix}${value}\t${description}`,
    );
  },
};

export const shells = { bash, zsh, fish };
