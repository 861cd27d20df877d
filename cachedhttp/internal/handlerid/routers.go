package handlerid

import (
	"bytes"
	"fmt"
	"net/http"
	"reflect"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// This package imports no router, so it knows them by name, and by private parts that
// integration/routers tests. Where one is not as expected, its requests are not merged.
const (
	muxModule  = "github.com/gorilla/mux"
	muxServe   = muxModule + ".(*Router).ServeHTTP"
	echoModule = "github.com/labstack/echo/v4"
	echoServe  = echoModule + ".(*Echo).ServeHTTP"
	ginServe   = "github.com/gin-gonic/gin.(*Engine).ServeHTTP"
	ginNext    = "github.com/gin-gonic/gin.(*Context).Next"
	ginReroute = "github.com/gin-gonic/gin.(*Engine).HandleContext"
)

// router returns the address of the router or the route that serves a request, or 0 if it finds none.
// It is sure only if that address, the host and the path leave no choice of handler.
type router func(http.ResponseWriter, *http.Request) (address uintptr, sure bool)

// recognise returns the router that is wrapping h for one of its routes, if any, and how it came to.
func recognise(h handlerValue, callers stack) (_ router, calls string) {
	var (
		found router
		path  stack
		next  uintptr
	)
	// An adapter wraps a closure of its own.
	adapter := strings.HasPrefix(runtime.FuncForPC(h.code).Name(), callers[0].Function+".")
	switch {
	case adapter && callers[:1].within(echoModule) && strings.Contains(callers[0].Function, ".WrapMiddleware."):
		found, path = echoInstance, callers.upTo(echoServe)
		if !path.within(echoModule) { // The service's own code may have picked one of several wrapped handlers.
			next = echoNext(h)
		}
	case adapter && len(callers) > 1 && callers[1].Function == ginNext:
		found, path = ginEngine, callers.upTo(ginServe)
		if len(path.upTo(ginReroute)) > 0 { // It may have been routed by another engine, or by a path that is gone.
			return nil, ""
		}
	case callers.upTo(muxServe).within(muxModule):
		found, path = muxRoute, callers.upTo(muxServe)
	}
	if len(path) == 0 {
		return nil, ""
	}
	key := fmt.Appendf(nil, "%x %x %x", h.kind, h.code, next)
	for _, frame := range path {
		key = strconv.AppendUint(append(key, ' '), uint64(frame.PC), 16)
	}
	return found, string(key)
}

// muxRoute finds the route in the request's context, where it is under a private key.
func muxRoute(_ http.ResponseWriter, r *http.Request) (uintptr, bool) {
	for ctx := reflect.ValueOf(r.Context()); ctx.IsValid(); ctx = field(ctx, "Context") {
		if route := field(ctx, "val"); route.IsValid() && route.Type().String() == "*mux.Route" {
			return route.Pointer(), hasOneHandler(route)
		}
	}
	return 0, false
}

// plainMatchers only say yes or no. Any other, such as a MatcherFunc or a subrouter, can replace the route's handler.
var plainMatchers = []string{
	"*mux.routeRegexp", "mux.headerMatcher", "mux.headerRegexMatcher", "mux.methodMatcher", "mux.schemeMatcher",
}

// hasOneHandler reports whether a mux route has a handler, and no matcher that could pick another.
// A route of a subrouter has the matchers that its parents had when the subrouter was made.
// Nothing leads from a route to any others, so it misses a handler that one of those leaves in the match.
func hasOneHandler(route reflect.Value) bool {
	matchers := field(route, "matchers")
	if !field(route, "handler").IsValid() || matchers.Kind() != reflect.Slice {
		return false
	}
	for _, matcher := range matchers.Seq2() {
		if matcher.Kind() != reflect.Interface || matcher.IsNil() {
			return false
		}
		if !slices.Contains(plainMatchers, matcher.Elem().Type().String()) {
			return false
		}
	}
	return true
}

func echoInstance(w http.ResponseWriter, _ *http.Request) (uintptr, bool) {
	if echo := field(reflect.ValueOf(w), "echo"); echo.Kind() == reflect.Pointer {
		return echo.Pointer(), !echo.IsNil()
	}
	return 0, false
}

// echoNext returns the address of the echo handler that a closure of WrapMiddleware calls.
// That is its fifth word, after its code, the two of its context, and its error's address.
// The word is only compared, and it only keeps requests apart.
func echoNext(h handlerValue) uintptr { return (*[5]uintptr)(h.data)[4] }

// ginEngine reads the receiver of the engine's ServeHTTP from a stack trace, since neither the
// writer nor the request leads to it. A value that the runtime is unsure of ends in a ?, and does not parse.
func ginEngine(http.ResponseWriter, *http.Request) (uintptr, bool) {
	trace := make([]byte, 16<<10)
	trace, _, _ = bytes.Cut(trace[:runtime.Stack(trace, false)], []byte("frames elided"))
	_, arguments, _ := bytes.Cut(trace, []byte(ginServe+"("))
	receiver, _, whole := bytes.Cut(arguments, []byte(","))
	if address, err := strconv.ParseUint(string(receiver), 0, strconv.IntSize); whole && err == nil {
		return uintptr(address), address != 0
	}
	return 0, false
}

// field returns what the named field of a struct holds, or the zero Value.
func field(of reflect.Value, name string) (value reflect.Value) {
	of = reflect.Indirect(of)
	if of.Kind() == reflect.Struct {
		if f, ok := of.Type().FieldByName(name); ok {
			value, _ = of.FieldByIndexErr(f.Index)
		}
	}
	if value.Kind() == reflect.Interface {
		return value.Elem()
	}
	return value
}
