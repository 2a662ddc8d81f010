"""The four models of Imamura (2017), and their parts."""
