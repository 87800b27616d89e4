"""All that is written in LLVM: lanes, their loads and stores, and the translation of formulas."""
