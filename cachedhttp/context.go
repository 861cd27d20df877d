package cachedhttp

import (
	"context"
	"errors"
	"time"
)

// awaitDeadline waits for the end of a request whose deadline has passed. The handler's context has a timer of
// its own, and if that is first, timeout middleware would take the response that it has cut short for whole.
func awaitDeadline(request context.Context) {
	if deadline, ok := request.Deadline(); ok && !time.Now().Before(deadline) {
		<-request.Done()
	}
}

// outlast returns a context with the values of one context and the deadline of request,
// which is cancelled only once both request and wanted are.
func outlast(values, request, wanted context.Context) (_ context.Context, release func()) {
	ctx := context.WithoutCancel(values)
	var cancel context.CancelFunc
	if deadline, ok := request.Deadline(); ok {
		ctx, cancel = context.WithDeadline(ctx, deadline)
	} else {
		ctx, cancel = context.WithCancel(ctx)
	}
	stop := context.AfterFunc(request, func() {
		if !errors.Is(request.Err(), context.DeadlineExceeded) {
			context.AfterFunc(wanted, cancel)
		}
	})
	return ctx, func() {
		stop()
		cancel()
	}
}
