package cachedhttp

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"net/http"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp/internal/rfc9111"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// A URL's first variant is under its key. Any other is in one of a fixed number of slots, which its request finds
// from what the first varies on. A request tries a few slots, and takes the last from whatever is there. So a URL has
// a bounded number of entries, and a request makes a bounded number of reads, however many variants are asked for.
const (
	slots  = 64
	probes = 6
)

// filler is how a frontend gets one response from the origin.
type filler interface {
	// fill runs in a producer. old is the entry to validate, or nil.
	// why is the reason for the fill, in the words of Cache-Status.
	fill(ctx context.Context, old *entry, why string) fetched
	// attend is load.View.Attend, or nil.
	attend() func(wait func())
	// end says that the request waits no longer, and whether it has had a stored response without
	// waiting. It reports whether the request is to have the filler's own response instead.
	end(hit bool) (answered bool)
}

// answer is how a lookup ends. With neither an entry nor an error, the request is passed on.
type answer struct {
	answered  bool // by its filler
	entry     *entry
	mine      bool   // the entry is a response for the request
	collapsed bool   // the entry is from a fill that the request has waited for
	status    string // for Cache-Status; "" for a hit
	err       error
}

// lookup returns the stored or shared response for x, or has a filler get one.
func (x *exchange) lookup(ctx context.Context, newFiller func() filler) answer {
	var (
		key     = x.key
		variant string
		waited  bool
	)
	for probe := 0; probe <= probes; {
		a := x.try(ctx, key, probe, newFiller())
		switch {
		case errors.Is(a.err, errLeft) && ctx.Err() == nil:
		case a.entry != nil && !a.mine:
			if probe == 0 {
				variant = digest(x.variantFor(a.entry))
			}
			key = x.key + "/" + slotOf(variant, probe)
			probe++
		case a.collapsed && !waited && !x.useOf(a.entry).WithoutValidation():
			waited = true // That fill may be from before x, and the next cannot be.
		default:
			return a
		}
	}
	return answer{}
}

// slotOf returns the slot of a variant's n-th probe. An odd step never visits one twice.
func slotOf(variant string, n int) string {
	hash, _ := hex.DecodeString(variant) // It is a digest.
	first, step := int(hash[0]), int(hash[1]|1)
	return strconv.Itoa((first + n*step) % slots)
}

// try looks under one key. What it finds may be a response for other requests.
func (x *exchange) try(ctx context.Context, key string, probe int, f filler) answer {
	var seen atomic.Pointer[entry] // the last that was for x
	view := &load.View{NoLoad: x.method != http.MethodGet || x.directives.OnlyIfCached(), Attend: f.attend()}
	view.Judge = func(value any) store.Verdict {
		e := *value.(**entry) //nolint:forcetypeassert // It is this cache's type.
		if x.matches(e) {
			seen.Store(e)
			return x.judge(e)
		}
		if probe == probes {
			return store.Unusable
		}
		return store.NotMine
	}
	produce := func(ctx context.Context) (*entry, error) { return x.produce(ctx, f, whyForwarded(seen.Load(), probe)) }
	asOption := load.AsOption(view).(cached.Option) //nolint:forcetypeassert // See AsOption.
	e, info, err := x.entries.GetOrElseInfo(ctx, key, produce, cached.Tags(x.tag), asOption)
	if f.end(info.Source == cached.Fresh || info.Source == cached.Stale) {
		return answer{answered: true}
	}
	a := answer{entry: e, mine: e == seen.Load() || x.matches(e)}
	switch info.Source {
	case cached.Loaded, cached.Shared:
		a.collapsed = true
		a.status = "fwd=" + whyForwarded(seen.Load(), probe) + "; collapsed"
	case cached.Fallback:
		a.status = "fwd=stale"
	default:
	}
	if err != nil {
		return x.afterError(err, a.status)
	}
	return a
}

// whyForwarded takes the entry that a request has found for itself, or nil.
func whyForwarded(seen *entry, probe int) string {
	switch {
	case seen == nil && probe == 0:
		return "uri-miss"
	case seen == nil:
		return "vary-miss"
	case seen.Policy.FreshFor(time.Now()) > 0:
		return "request"
	}
	return "stale"
}

func (x *exchange) judge(e *entry) store.Verdict {
	switch x.useOf(e) {
	case rfc9111.AsItIs:
		return store.Usable
	case rfc9111.WhileRefreshing:
		return store.UsableIfRefreshed
	case rfc9111.ForErrors:
		return store.UsableOnError
	default:
		return store.Unusable
	}
}

// afterError returns the answer for a request whose load has given it no entry.
func (x *exchange) afterError(err error, status string) answer {
	if failed, ok := errors.AsType[*originError](err); ok {
		return x.afterOriginError(failed, status)
	}
	switch {
	case errors.Is(err, cached.ErrNotFound), errors.Is(err, cached.ErrClosed):
		return answer{}
	case x.mergeKey() == "" && (errors.Is(err, cached.ErrTimeout) || errors.Is(err, cached.ErrHoldFull)):
		// Its response is most likely one user's own, so the fill that it has waited for was never of use to it.
		x.passes.record(x, true)
		return answer{}
	}
	return answer{err: err}
}

func (x *exchange) afterOriginError(failed *originError, status string) answer {
	switch {
	case failed.cause != nil && x.matches(failed.old) && x.useOf(failed.old).IfDisconnected():
		return answer{entry: failed.old, mine: true, status: "fwd=stale"}
	case x.matches(failed.response):
		return answer{entry: failed.response, mine: true, status: cmp.Or(status, "fwd=miss")}
	case failed.of != x && (x.mergeKey() == "" || x.mergeKey() != failed.of.mergeKey()):
		return answer{} // The cause may be that user's own.
	}
	return answer{err: failed.cause}
}
