package history

import "github.com/cached/cached"

// SourceOf returns what a read knows from the source that its call reported.
func SourceOf(source cached.Source) Source {
	switch source {
	case cached.Fresh:
		return Fresh
	case cached.Stale:
		return Cached
	case cached.Loaded, cached.Shared:
		return Awaited
	case cached.Fallback:
		return Fallback
	}
	return Unknown
}

// IsHit reports whether the value surely came from the cache, with no wait for a load.
func (s Source) IsHit() bool { return s == Fresh || s == Cached }
