"""The score vectors along which each coefficient is corrected. No response is involved."""
