"""`make gate`: is the working tree worse than an earlier commit, on the same seeded problems?"""
