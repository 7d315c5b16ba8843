"""The filters that follow the Gaussian one."""
