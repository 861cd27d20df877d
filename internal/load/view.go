package load

import (
	"context"

	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// View is for a caller of GetOrElse whose values have rules of their own, as HTTP responses have.
type View struct {
	// Judge says how the caller may use a value that has not expired. It is called
	// again, on another goroutine, for each later read while the caller waits.
	Judge func(value any) store.Verdict
	// NoLoad makes a miss ErrNotFound, and starts no refresh.
	NoLoad bool
	// Attend, if set, must call wait, which returns when the caller's load or the refresh that
	// it has started is over. It is for a producer that can only run while its caller is there.
	Attend func(wait func())
}

// AsOption returns a cached.Option that has v. Package cached sets it, and so need not export views.
var AsOption func(v *View) any

// Apply gives read the verdict of v, which may be nil.
func (v *View) Apply(read *store.Read) {
	if v != nil && read.State() != store.Missing && read.Entry.Kind == store.HasValue {
		read.Verdict = v.Judge(read.Entry.Value)
	}
}

// Viewed returns the result of a read, to which the request's View has been applied. inShadow is as for Shadow.
func (e *Engine) Viewed(ctx context.Context, m Miss, req Request, inShadow bool) (result Result) {
	attend := req.View.Attend
	if attend == nil {
		attend = func(wait func()) { wait() }
	}
	missing := m.Read.State() == store.Missing
	switch {
	case req.View.NoLoad && (missing || inShadow):
		return Failure(fault.ErrNotFound)
	case inShadow:
		attend(func() { result = e.Shadow(ctx, []Miss{m}, &req)[0] })
		return result
	case missing:
		attend(func() { result = e.Load(ctx, m, &req) })
		return result
	case req.View.NoLoad || !m.Due():
		return Served(&m.Read)
	}
	if j := e.refresh(ctx, []Miss{m}, &req); j != nil && req.View.Attend != nil {
		attend(func() {
			select {
			case <-j.ended:
			case <-ctx.Done():
			}
		})
	}
	return Served(&m.Read)
}
