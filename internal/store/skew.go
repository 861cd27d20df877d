package store

import (
	"time"

	"github.com/cached/cached/internal/event"
)

// WarnOfSkew logs a wrong clock, if something that was read for a key or a tag is dated well ahead of now.
func WarnOfSkew(log *event.Log, name string, ahead time.Duration) {
	if ahead > 10*Skew {
		const warning = "a clock is wrong: an entry or a tag's record is dated in the future, " +
			"so values may not be stored or refreshed"
		log.WarnKey(warning, name, "ahead", ahead.Round(time.Second))
	}
}
