// cordp.d.ts says what each stands for. The names are written out, since a minifier changes them.

export class PrivacyError extends Error {
  name = "PrivacyError";
}

export class ConfigError extends Error {
  name = "ConfigError";
}

export class InputError extends Error {
  name = "InputError";
}

export class StateError extends Error {
  name = "StateError";
}

export class SessionError extends Error {
  name = "SessionError";
}
