"""The local registration of Xu et al. 2006."""
