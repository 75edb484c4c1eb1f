// What the page says when it cannot go on.

/** `message` is the heading. */
export class Problem extends Error {
  constructor(
    message: string,
    readonly advice: string,
    readonly isTemporary = false,
  ) {
    super(message);
  }
}

const ASK = 'Ask the sender for a new link.';

export function gone(reason: string): Problem {
  if (reason === 'expired') return new Problem('This link has expired', ASK);
  if (reason === 'deleted')
    return new Problem('This link has been used', `Its stored copy was deleted. ${ASK}`);
  return new Problem(
    'This link no longer works',
    `It has expired, was revoked, or has already been used. ${ASK}`,
  );
}

export function incompleteLink(): Problem {
  return new Problem(
    'This link is incomplete',
    'Open the whole link, with everything that follows the # in it.',
  );
}

export function unreachable(): Problem {
  return new Problem(
    'The server is busy or cannot be reached',
    'Check your connection, then try again.',
    true,
  );
}

export function damaged(): Problem {
  return new Problem('The stored copy is damaged', `Nothing was saved. ${ASK}`);
}

export function unsafe(): Problem {
  return new Problem(
    'This download was refused',
    'It holds an entry that would not be safe to unpack, so nothing was saved. Ask the sender what they sent.',
  );
}

export function newerFormat(): Problem {
  return new Problem('This link needs a newer server', 'Ask the sender to update outboxd on it.');
}

export function stopped(): Problem {
  return new Problem('The download was stopped', 'Nothing was saved, and the link still works.', true);
}
