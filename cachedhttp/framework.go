package cachedhttp

import (
	"net/http"
	"reflect"
)

// statusWriter is gin's writer, and that of others who keep track of the response.
type statusWriter interface {
	Status() int
	Written() bool
}

// statusOf returns the status that w has sent or would send, as far as it tells.
func statusOf(w http.ResponseWriter) int {
	if w, ok := w.(statusWriter); ok && w.Status() != 0 {
		return w.Status()
	}
	return http.StatusOK
}

// isFramework reports whether w is from a framework that may still write the response after the handler has returned.
func isFramework(w http.ResponseWriter) bool {
	_, ok := w.(statusWriter)
	return ok || reflect.TypeOf(w).String() == "*echo.Response"
}
