package cachedhttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/rfc9111"
)

// recordSpan is the Expire of the cache underneath, and so about how long the record of a URL's tag lasts.
// It is short, since a URL that stores nothing has one too. A response that lasts longer extends it.
const recordSpan = 10 * time.Minute

// Cache stores HTTP responses, as a shared cache by RFC 9111. Its methods are safe for concurrent use.
//
// It is stricter than the RFC, to keep one user's response from another. It stores nothing that [OnDemand] would not share.
// Unless a response says public or s-maxage, it is reused only for a request that OnDemand would merge with its own.
type Cache struct {
	entries      *cached.Cache[*entry]
	identifier   string // in Cache-Status
	expire       time.Duration
	staleIfError time.Duration
	passes       passes
}

// New returns a cache of responses on the backend that opts name.
//
// Each response says how long it is fresh, so FreshFor has no effect, and nor have NotFoundFor, Codec and Copy.
// Expire bounds how long any is kept. StaleIfError is for a response that has no stale-if-error of its own.
func New(name string, opts cached.Options) (*Cache, error) {
	c := &Cache{identifier: rfc9111.Identifier(name), expire: opts.Expire, staleIfError: opts.StaleIfError}
	// A negative duration stays, for cached.New to refuse.
	if opts.Expire >= 0 {
		opts.Expire = recordSpan
	}
	opts.StaleIfError = min(opts.StaleIfError, 0)
	opts.NotFoundFor = min(opts.NotFoundFor, 0)
	opts.Codec = entryCodec{}
	opts.Copy = false
	var err error
	if c.entries, err = cached.New[*entry](name, opts); err != nil {
		return nil, err
	}
	c.passes = newPasses()
	return c, nil
}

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
	// IgnoreParams names query parameters to take out of GET and HEAD requests. A trailing * matches a prefix, as in utm_*.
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

// face is one use of a cache, as middleware or as a transport.
type face struct {
	*Cache
	name    string // keeps its entries from those of a face that tells requests apart differently
	config  rfc9111.Config
	maxBody int
	cookies names
	params  names
	sameKey keyFunc
}

func (c *Cache) newFace(kind string, rules Rules) *face {
	if err := rules.validate(); err != nil {
		panic(fmt.Errorf("cachedhttp: %w", err))
	}
	// A client asks for a range in another encoding than for the whole. An encoded response varies on that anyway.
	ignoredHere := []string{"Cache-Control", "Pragma", "Accept-Encoding"}
	return &face{
		Cache:   c,
		name:    fmt.Sprintf("%s %t %q", kind, rules.Private, rules.IgnoreHeaders),
		config:  rfc9111.Config{Private: rules.Private, FreshFor: rules.FreshFor, StaleIfError: c.staleIfError},
		maxBody: cmp.Or(rules.MaxBody, 1<<20),
		cookies: newNames(rules.IgnoreCookies...),
		params:  newNames(rules.IgnoreParams...),
		sameKey: defaultKey(append(ignoredHere, rules.IgnoreHeaders...)),
	}
}

// Purge removes every variant of an absolute URL, in every process, and beats a fill that is under way.
// Its scheme does not matter. It must not have the parameters that [Rules.IgnoreParams] takes out.
func (c *Cache) Purge(ctx context.Context, url string) error {
	target, err := parseAbsolute(url)
	if err != nil {
		return err
	}
	return c.entries.InvalidateTags(ctx, c.urlTag(target))
}

// parseAbsolute does not quote text, which may hold a password.
func parseAbsolute(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Host == "" {
		return nil, errors.New("cachedhttp: purge: want a URL with a scheme and a host, as in https://example.com/page")
	}
	return u, nil
}

// InvalidateTags removes the responses that have one of the tags: those of their Cache-Groups
// header, of [cached.Options.Tags], and in a group those of the values that their handlers read.
func (c *Cache) InvalidateTags(ctx context.Context, tags ...string) error {
	return c.entries.InvalidateTags(ctx, tags...)
}

// MarkTagsStale is [Cache.InvalidateTags], but the responses are still served while one request refreshes each.
func (c *Cache) MarkTagsStale(ctx context.Context, tags ...string) error {
	return c.entries.MarkTagsStale(ctx, tags...)
}

// SetMode is [cached.Cache.SetMode].
func (c *Cache) SetMode(mode cached.Mode) error { return c.entries.SetMode(mode) }

// Stats is [cached.Cache.Stats]. A request that is passed straight on is not counted.
func (c *Cache) Stats() cached.Stats { return c.entries.Stats() }

// Close is [cached.Cache.Close]. Later requests are passed straight on.
func (c *Cache) Close() error {
	c.passes.close()
	return c.entries.Close()
}
