package cachedhttp_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/cached/cached/cachedhttp"
)

func ExampleOnDemand() {
	merge := cachedhttp.OnDemand(cachedhttp.Options{
		// Merge each user's own requests too.
		Key: func(r *http.Request) (string, bool) {
			return fmt.Sprintf("%q %q %q %q", r.Host, r.RequestURI, r.Header["Authorization"], r.Header["Cookie"]), true
		},
		MaxWaiters: 1000,
	})
	handler := merge(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "kittens") }))

	w := httptest.NewRecorder()
	handler.ServeHTTP(w, httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/", nil))
	fmt.Println(w.Code, w.Body)
	// Output: 200 kittens
}
