package cachedhttp

import (
	"fmt"
	"net/http"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"unsafe"
)

// identity tells apart the handlers that one OnDemand value wraps during requests.
//
// Some routers wrap a new closure for each request, and nothing in a closure says whether
// it stands for the same handler as the last one. So closures count as the same only under
// a router that is known to make them from its routes, and only for one route of one router.
// Any other is a handler of its own: that may cost a merge, but never mixes two responses.
type identity struct {
	handler string
	router  router // nil unless a known router wrapped the handler
	calls   string // how that router came to wrap it
}

// of returns the same string only for requests that are bound for the same handler.
func (id identity) of(w http.ResponseWriter, r *http.Request) string {
	if id.router != nil {
		if address := id.router(w, r); address != 0 {
			sent, _, _ := strings.Cut(r.RequestURI, "?")
			return fmt.Sprintf("%s %x %q %q %q", id.calls, address, r.Host, sent, r.URL.EscapedPath())
		}
	}
	return id.handler
}

// identify is for the middleware to call directly, as it wraps next. It reports whether that is during a request.
func identify(next http.Handler) (id identity, inRequest bool) {
	callers := callersOfMiddleware()
	if !slices.ContainsFunc(callers, func(f runtime.Frame) bool { return strings.HasSuffix(f.Function, ".ServeHTTP") }) {
		return id, false
	}
	h := inspect(next)
	id.handler = fmt.Sprintf("%x %x %p", callers[0].PC, h.kind, h.data)
	id.router, id.calls = recognise(h, callers)
	return id, true
}

// handlerValue is what an http.Handler is made of. Two are the same handler if kind and data are equal.
type handlerValue struct {
	kind uintptr        // the dynamic type
	data unsafe.Pointer // the pointer, closure or boxed value
	code uintptr        // the function of an http.HandlerFunc, which all its closures share
}

// inspect needs unsafe because funcs cannot be compared, and reflect does not tell two closures of one function apart.
func inspect(h http.Handler) handlerValue {
	words := (*[2]unsafe.Pointer)(unsafe.Pointer(&h)) //nolint:gosec // An interface is two pointers, and they are only read.
	value := handlerValue{kind: uintptr(words[0]), data: words[1]}
	if f, ok := h.(http.HandlerFunc); ok {
		value.code = reflect.ValueOf(f).Pointer()
	}
	return value
}

// stack is a goroutine's calls, innermost first.
type stack []runtime.Frame

func callersOfMiddleware() (callers stack) {
	const own = 4 // runtime.Callers, this function, identify and the middleware
	var pcs [128]uintptr
	for frames, more := runtime.CallersFrames(pcs[:runtime.Callers(own, pcs[:])]), true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		callers = append(callers, frame)
	}
	return callers
}

// upTo returns the calls as far as the nearest of function, or none if it is not there.
func (s stack) upTo(function string) stack {
	return s[:1+slices.IndexFunc(s, func(f runtime.Frame) bool { return f.Function == function })]
}

// within reports whether every call is in a module's own code. It goes by file,
// since a closure of an inlined function is named after the package that it was inlined into.
func (s stack) within(module string) bool {
	return !slices.ContainsFunc(s, func(f runtime.Frame) bool {
		return !strings.Contains(f.File, module+"@") && !strings.Contains(f.File, "/vendor/"+module+"/")
	})
}
