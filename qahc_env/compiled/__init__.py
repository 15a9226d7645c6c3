"""What all compiled code stands on: the kernel decorator and packed arrays."""
