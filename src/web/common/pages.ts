// What the servers of the pages share: the built files, and the headers that confine them.
import type { ServerResponse } from 'node:http';
import { extname } from 'node:path';

export interface PageFile {
  contentType: string;
  body: Buffer;
}

const CONTENT_TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.svg': 'image/svg+xml',
};

const POLICY: Record<string, string> = {
  'default-src': "'none'",
  'script-src': "'self'",
  'style-src': "'self'",
  'img-src': "'self'",
  'connect-src': "'self'",
  'base-uri': "'none'",
  'form-action': "'none'",
  'frame-ancestors': "'none'",
  // The browser then refuses to parse a string as HTML, so a name cannot become markup even by mistake.
  'require-trusted-types-for': "'script'",
};

/** The files built from src/web/NAME/page/, by name: index.html, main.js, style.css and any others. */
export async function loadPage(name: string): Promise<Map<string, PageFile>> {
  const { builtPages } = await import('./built-pages.js');
  return new Map(
    Object.entries(builtPages[name] ?? {}).map(([file, text]) => [
      file,
      { contentType: CONTENT_TYPES[extname(file)] ?? 'text/plain', body: Buffer.from(text) },
    ]),
  );
}

/** For every response. `directives` add to or replace those of the Content-Security-Policy. */
export function setSecurityHeaders(response: ServerResponse, directives: Record<string, string> = {}): void {
  const policy = Object.entries({ ...POLICY, ...directives }).map((directive) => directive.join(' '));
  response.setHeader('Content-Security-Policy', policy.join('; '));
  response.setHeader('Cross-Origin-Opener-Policy', 'same-origin');
  response.setHeader('Cross-Origin-Resource-Policy', 'same-origin');
  response.setHeader('Referrer-Policy', 'no-referrer');
  response.setHeader('X-Content-Type-Options', 'nosniff');
  response.setHeader('Cache-Control', 'no-store');
}

export function sendPageFile(response: ServerResponse, { contentType, body }: PageFile): void {
  response.writeHead(200, { 'Content-Type': contentType, 'Content-Length': body.length }).end(body);
}
