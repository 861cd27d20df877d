package cachedhttp

import (
	"context"
	"errors"
	"net/url"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// recordSpan is the Expire of the cache underneath, and so about how long the record of a URL's tag lasts.
// It is short, since a URL that stores nothing has one too. A response that lasts longer extends it.
const recordSpan = 10 * time.Minute

// Cache stores HTTP responses, as a shared cache by RFC 9111. Its methods are safe for concurrent use.
//
// It is stricter than the RFC, to keep one user's response from another.
// It stores nothing that [OnDemand] would not share.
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

// Purge removes every variant of an absolute URL, in every process. A fill that is under way is not stored.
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
