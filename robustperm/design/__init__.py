"""Arrays, frames and formulas become one frozen, validated design."""
