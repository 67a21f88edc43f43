"""Which rank computes which block, and when, after Zhang, Parker and Kwiatkowska (2005).

`graph` is their section 3.1, `colouring` section 3.2, and `assignment` Figure 6 and the load
balancing of section 3.4. `plan` and `cache` prepare Figure 7. The way in is `schedule`.
"""
