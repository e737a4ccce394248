"""Reading a formula block by block, so that all blocks and ranks code it alike."""
