package cachedhttp

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/rfc9111"
	"github.com/cached/cached/internal/store"
)

// A URL's first variant is under its key. Any other is in one of a fixed number of slots, which its request finds from what
// the first varies on. A request tries a few slots, and takes the last from whatever is there. So a URL
// has a bounded number of entries, and a request makes a bounded number of reads, however many variants are asked for.
const (
	slots  = 64
	probes = 6
)

// filler is how a face gets one response from the origin.
type filler interface {
	// fill runs in a producer. old is the entry to validate, or nil.
	fill(ctx context.Context, old *entry) fetched
	// attend is load.View.Attend, or nil.
	attend() func(wait func())
	// end is called once the load has returned. It reports whether the filler has this request's own response.
	end() (answered bool)
}

// answer is how a lookup ends. With neither an entry nor an error, the request is passed on.
type answer struct {
	answered bool // by its filler
	entry    *entry
	status   string // for Cache-Status; "" for a hit
	err      error
}

// lookup returns the stored or shared response for x, or has a filler get one.
// Each filler is told why the request is forwarded, in the words of Cache-Status.
func (x *exchange) lookup(ctx context.Context, newFiller func(why *string) filler) answer {
	key, variant := x.key, ""
	for probe := 0; probe <= probes; {
		a, other := x.try(ctx, key, probe, newFiller)
		if errors.Is(a.err, errLeft) && ctx.Err() == nil {
			continue
		}
		if other == nil {
			return a
		}
		if probe == 0 {
			variant = digest(x.variantFor(other))
		}
		key = x.key + "/" + slotOf(variant, probe)
		probe++
	}
	return answer{}
}

// slotOf returns the slot of a variant's n-th probe. An odd step never visits one twice.
func slotOf(variant string, n int) string {
	hash, _ := strconv.ParseUint(variant[:4], 16, 16) // It is in hex.
	first, step := int(hash>>8), int(hash&0xff|1)
	return strconv.Itoa((first + n*step) % slots)
}

// try looks under one key. If it finds a response for other requests, it returns that.
func (x *exchange) try(ctx context.Context, key string, probe int, newFiller func(why *string) filler) (_ answer, other *entry) {
	why := "uri-miss"
	if probe > 0 {
		why = "vary-miss"
	}
	f := newFiller(&why)
	view := &load.View{NoLoad: x.method != http.MethodGet || x.wishes.OnlyIfCached(), Attend: f.attend()}
	view.Judge = func(value any, again bool) store.Verdict {
		e := *value.(**entry) //nolint:forcetypeassert // It is this cache's type.
		verdict := x.judge(e, again, probe == probes)
		if again || verdict == store.NotMine {
			return verdict
		}
		why = whyNot(e)
		if verdict <= store.UsableIfRefreshed && view.Attend == nil {
			f.end() // The request has its response, however soon a refresh in the background ends.
		}
		return verdict
	}
	produce := func(ctx context.Context) (*entry, error) { return x.produce(ctx, f) }
	asOption := load.AsOption(view).(cached.Option) //nolint:forcetypeassert // See AsOption.
	e, info, err := x.entries.GetOrElseInfo(ctx, key, produce, cached.Tags(x.urlTag(x.target)), asOption)
	if f.end() {
		return answer{answered: true}, nil
	}

	a := answer{entry: e}
	switch info.Source {
	case cached.Loaded, cached.Shared:
		a.status = "fwd=" + why + "; collapsed"
	case cached.Fallback:
		a.status = "fwd=stale"
	default:
	}
	if err != nil {
		return x.afterError(err, a.status), nil
	} else if !x.matches(e) {
		return answer{}, e
	}
	return a, nil
}

func whyNot(e *entry) string {
	if e.Policy.FreshFor(time.Now()) > 0 {
		return "request"
	}
	return "stale"
}

func (x *exchange) judge(e *entry, again, lastProbe bool) store.Verdict {
	switch mine := x.matches(e); {
	case !mine && lastProbe:
		return store.Unusable
	case !mine:
		return store.NotMine
	case again && e.Policy.Received.After(x.start): // Another request's fill has brought it, while this one waited.
		return store.Usable
	}
	switch x.useOf(e) {
	case rfc9111.AsItIs:
		return store.Usable
	case rfc9111.WhileRefreshing:
		return store.UsableIfRefreshed
	case rfc9111.OnError:
		return store.UsableOnError
	default:
		return store.Unusable
	}
}

// afterError returns the answer for a request whose load has given it no entry.
func (x *exchange) afterError(err error, status string) answer {
	failed, ok := errors.AsType[*originError](err)
	switch {
	case errors.Is(err, cached.ErrNotFound) && !ok, errors.Is(err, cached.ErrClosed) && !ok:
		return answer{}
	case !ok:
		return answer{err: err}
	case failed.cause != nil && x.matches(failed.old) && x.useOf(failed.old) <= rfc9111.IfDisconnected:
		return answer{entry: failed.old, status: "fwd=stale"}
	case x.matches(failed.response):
		return answer{entry: failed.response, status: cmp.Or(status, "fwd=miss")}
	}
	return answer{err: failed.cause}
}
