"""UMB, the unified Markov binary format of PRISM, Storm and Modest, in its version 1."""
