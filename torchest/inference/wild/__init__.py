"""The wild cluster bootstrap: rows are reduced to cluster sums once, and draws reuse those."""
