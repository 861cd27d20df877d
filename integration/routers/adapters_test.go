package routers_test

import (
	"net/http"

	"github.com/gin-gonic/gin"
)

// adapt turns net/http middleware into gin's, and sends what gin writes through it.
func adapt(m middleware) gin.HandlerFunc {
	return func(c *gin.Context) {
		outer := c.Writer
		m(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			inner := &ginWriter{ResponseWriter: outer, to: w, status: outer.Status()}
			c.Writer, c.Request = inner, r
			c.Next()
			switch {
			case len(c.Errors) > 0:
				// Outer middleware may write a page from them. Asking for the writer behind w ends the sharing.
				if wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter }); ok {
					wrapper.Unwrap()
				}
				if outer.WriteHeader(inner.status); inner.written {
					outer.WriteHeaderNow()
				}
			case inner.status != outer.Status(): // Otherwise gin may have more to write, such as its 404 page.
				inner.WriteHeaderNow()
			}
		})).ServeHTTP(outer, c.Request)
		c.Writer = outer
		c.Abort()
	}
}

// ginWriter holds the status back until the body begins, as gin expects.
type ginWriter struct {
	gin.ResponseWriter
	to      http.ResponseWriter
	status  int
	written bool
}

func (w *ginWriter) Header() http.Header               { return w.to.Header() }
func (w *ginWriter) Status() int                       { return w.status }
func (w *ginWriter) Written() bool                     { return w.written }
func (w *ginWriter) Write(p []byte) (int, error)       { w.WriteHeaderNow(); return w.to.Write(p) }
func (w *ginWriter) WriteString(s string) (int, error) { return w.Write([]byte(s)) }
func (w *ginWriter) Flush()                            { w.WriteHeaderNow(); _ = http.NewResponseController(w.to).Flush() }

func (w *ginWriter) WriteHeader(status int) {
	if status > 0 && !w.written { // gin passes -1 for no change.
		w.status = status
	}
}

func (w *ginWriter) WriteHeaderNow() {
	if !w.written {
		w.written = true
		w.to.WriteHeader(w.status)
	}
}

// adaptPast is the shortest adapter. All that gin writes goes past the middleware.
func adaptPast(m middleware) gin.HandlerFunc {
	return func(c *gin.Context) {
		m(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			c.Request = r
			c.Next()
		})).ServeHTTP(c.Writer, c.Request)
		c.Abort()
	}
}

// adaptWrite sends only Write through the middleware. The status and WriteString go past it.
func adaptWrite(m middleware) gin.HandlerFunc {
	return func(c *gin.Context) {
		outer := c.Writer
		m(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			c.Writer = writeOnly{outer, w}
			c.Next()
		})).ServeHTTP(outer, c.Request)
		c.Writer = outer
		c.Abort()
	}
}

type writeOnly struct {
	gin.ResponseWriter
	to http.ResponseWriter
}

func (w writeOnly) Write(p []byte) (int, error) { return w.to.Write(p) }
