"""The live view: a page that shows a run while it goes, and steers it. docs/live.md describes it."""
