// The sender writes the number of its cameras here as it serves the module, so that the first offer
// can have a place for each.

export const SERVED_CAMERAS = 1;
