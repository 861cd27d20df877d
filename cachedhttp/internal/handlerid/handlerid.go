// Package handlerid guesses whether two handlers that cachedhttp wraps during requests are the same.
//
// It exists only for programs that give the middleware to gorilla/mux, echo v4 or a gin adapter
// without Options.OneRouter. Those routers wrap a new closure for each request, and released
// versions merged under them, so such programs must go on merging. To tell, it reads private
// fields, a closure's words and a stack trace, none of which anybody has promised to keep.
//
// Never extend it to another router, version or way of wrapping: OneRouter serves them all.
// The only change that it takes is one that answers "not the same" more often. That is its
// answer whenever it is in doubt, since it costs a merge, and a wrong "same" gives a request
// another handler's response.
package handlerid

import (
	"fmt"
	"net/http"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"unsafe"
)

// ID tells apart the handlers that one middleware wraps during requests.
//
// Nothing in a closure says whether it stands for the same handler as the last one. So closures
// count as the same only under a router that is known to make them from its routes, and only
// for one route of one router. Any other is a handler of its own.
type ID struct {
	handler string
	router  router // nil unless a known router wrapped the handler
	calls   string // how that router came to wrap it
}

// Key returns the same string only for requests that are bound for the same handler, provided
// that the caller keeps their hosts and paths apart if byRoute is true.
// It may hold the handler's address, so the handler must stay alive while the key is in use.
func (id ID) Key(w http.ResponseWriter, r *http.Request) (key string, byRoute bool) {
	if id.router == nil {
		return id.handler, false
	}
	address, sure := id.router(w, r)
	if !sure {
		return fmt.Sprintf("%s %x", id.handler, address), false
	}
	return fmt.Sprintf("%s %x", id.calls, address), true
}

// Identify is for the middleware to call directly, as it wraps next. It reports whether that is during a request.
func Identify(next http.Handler) (id ID, inRequest bool) {
	callers := callersOfMiddleware()
	serves := func(f runtime.Frame) bool { return strings.HasSuffix(f.Function, ".ServeHTTP") }
	if !slices.ContainsFunc(callers, serves) {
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
	//nolint:gosec // An interface is two pointers, and they are only read.
	words := (*[2]unsafe.Pointer)(unsafe.Pointer(&h))
	value := handlerValue{kind: uintptr(words[0]), data: words[1]}
	if f, ok := h.(http.HandlerFunc); ok {
		value.code = reflect.ValueOf(f).Pointer()
	}
	return value
}

// stack is a goroutine's calls, innermost first.
type stack []runtime.Frame

func callersOfMiddleware() (callers stack) {
	const own = 4 // runtime.Callers, this function, Identify and the middleware
	var pcs [128]uintptr
	n := runtime.Callers(own, pcs[:])
	frames := runtime.CallersFrames(pcs[:n])
	for more := true; more; {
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
