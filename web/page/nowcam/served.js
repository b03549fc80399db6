// The sender writes the number of its cameras here as it serves the module, so that the first offer
// can have a place for each.

export const SERVED_CAMERAS = 1;

/** @typedef {{name: string, words: string, colour: number[], weight: number, text: string}} StageLooks */
/** @type {{stages: StageLooks[], worth: number, nothing: string, slowCamera: string}} */
const NO_ADVICE = { stages: [], worth: 0, nothing: "", slowCamera: "" };
/** It also writes the stages of the delay here, each with its cure, so that they are the same as in the window. */
export const ADVICE = NO_ADVICE;
