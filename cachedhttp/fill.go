package cachedhttp

import (
	"context"
	"fmt"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp/internal/rfc9111"
)

// maxGroups bounds the Cache-Groups of a response that is stored, since each hit reads their records.
const maxGroups = 128

// fetched is what a filler has got from the origin.
type fetched struct {
	entry    *entry // nil unless the response is whole, and another request could have it
	storable bool
	failed   bool  // the origin has, so what is stored should stay
	tooLong  bool  // it is its body that keeps the response from being stored
	err      error // if there is no response
}

// originError is the error of a load whose origin has failed. What is stored stays.
type originError struct {
	of       *exchange
	response *entry // to share with those who wait, or nil
	old      *entry // the one that was to be validated, or nil
	cause    error  // if there is no response at all
}

func (e *originError) Error() string {
	switch {
	case e.cause != nil:
		return "the origin cannot be reached" // The cause goes to the caller, and may have the URL in it.
	case e.response != nil:
		return fmt.Sprint("the origin has answered with status ", e.response.Status)
	}
	return "the origin has failed"
}

// produce is the producer of x's entry. It returns ErrNotFound for a response that cannot be stored,
// which removes the older one, and leaves those who wait to ask the origin themselves.
func (x *exchange) produce(ctx context.Context, f filler, why string) (*entry, error) {
	old, _ := cached.Previous[*entry](ctx)
	if !x.matches(old) {
		old = nil
	}
	got := f.fill(ctx, old, why)
	switch {
	case got.err == errLeft: //nolint:errorlint // That very error.
		return nil, errLeft
	case got.failed && (!got.storable || x.useOf(old).IfOriginFails()):
		return nil, &originError{of: x, response: got.entry, old: old, cause: got.err}
	case !got.storable:
		x.passes.record(x, got.tooLong)
		return nil, cached.ErrNotFound
	}
	x.passes.forget(x)
	cached.Override(ctx, x.optionsFor(got.entry)...)
	return got.entry, nil
}

// optionsFor keeps e for as long as any request could use it. Each request judges for itself whether it can.
func (x *exchange) optionsFor(e *entry) []cached.Option {
	now := time.Now()
	keep := max(e.Policy.KeepFor(e.Header, now), time.Millisecond)
	if x.expire > 0 {
		keep = min(keep, x.expire)
	}
	var tags []string
	for _, group := range rfc9111.Groups(e.Header["Cache-Groups"]) {
		tags = append(tags, group, x.groupTag(x.target, group))
	}
	return []cached.Option{cached.FreshFor(max(e.Policy.FreshFor(now), 0)), cached.Expire(keep), cached.Tags(tags...)}
}
