package cachedhttp

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// Rules say what one use of a [Cache] stores. The zero value is ready to use.
type Rules struct {
	// FreshFor is the lifetime of a response that names none. Zero means that such a response is not stored.
	FreshFor time.Duration
	// MaxBody is the largest body that is stored, in bytes. Zero means 1 MiB.
	MaxBody int
	// Private is for a Transport that calls an API with credentials. It also keeps private
	// responses, and those to requests with credentials, each for those same credentials alone.
	Private bool
	// IgnoreHeaders and IgnoreCookies are as in [Options].
	IgnoreHeaders, IgnoreCookies []string
	// IgnoreParams names query parameters to take out of GET and HEAD requests.
	// A trailing * matches a prefix, as in utm_*.
	IgnoreParams []string
}

func (r *Rules) validate() error {
	switch {
	case r.FreshFor < 0:
		return fmt.Errorf("FreshFor is negative: %v", r.FreshFor)
	case r.MaxBody < 0:
		return fmt.Errorf("MaxBody is negative: %d", r.MaxBody)
	}
	return errors.Join(
		checkNames("IgnoreHeaders", r.IgnoreHeaders),
		checkNames("IgnoreCookies", r.IgnoreCookies),
		checkNames("IgnoreParams", r.IgnoreParams),
	)
}

// frontend is one use of a cache, as middleware or as a transport.
type frontend struct {
	*Cache
	name       string // keeps its entries from those of a frontend that tells requests apart differently
	config     rfc9111.Config
	maxBody    int
	cookies    names
	params     names
	mergeKeyOf keyFunc
}

func (c *Cache) newFrontend(kind string, rules Rules) *frontend {
	if err := rules.validate(); err != nil {
		panic(fmt.Errorf("cachedhttp: %w", err))
	}
	// A client asks for a range in another encoding than for the whole. An encoded response varies on that anyway.
	ignoredHere := []string{"Cache-Control", "Pragma", "Accept-Encoding"}
	return &frontend{
		Cache:      c,
		name:       fmt.Sprintf("%s %t %q", kind, rules.Private, rules.IgnoreHeaders),
		config:     rfc9111.Config{Private: rules.Private, FreshFor: rules.FreshFor, StaleIfError: c.staleIfError},
		maxBody:    cmp.Or(rules.MaxBody, 1<<20),
		cookies:    newNames(rules.IgnoreCookies...),
		params:     newNames(rules.IgnoreParams...),
		mergeKeyOf: defaultKey(append(ignoredHere, rules.IgnoreHeaders...)),
	}
}
