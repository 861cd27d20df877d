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

func ExampleOnDemand_oneRouter() {
	merge := cachedhttp.OnDemand(cachedhttp.Options{OneRouter: true})

	// Like router.Use(merge) in many routers, this wraps a new closure for each request.
	router := http.NewServeMux()
	router.HandleFunc("GET /kittens/{name}", func(w http.ResponseWriter, r *http.Request) {
		name := r.PathValue("name")
		page := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, len(name), " letters") }
		merge(http.HandlerFunc(page)).ServeHTTP(w, r)
	})

	w := httptest.NewRecorder()
	router.ServeHTTP(w, httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/kittens/tom", nil))
	fmt.Println(w.Code, w.Body)
	// Output: 200 3 letters
}

func ExampleOnDemand_browsers() {
	merge := cachedhttp.OnDemand(cachedhttp.Options{
		IgnoreCookies: []string{"_ga*", "_gid"},
		IgnoreHeaders: []string{"X-Edge-*"},
	})
	handler := merge(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Cookies()) }))

	// The first request can be merged. The second has a session, and runs alone.
	for _, cookies := range []string{"_ga=1; _ga_X7=2", "_ga=3; session=tom"} {
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(context.Background(), http.MethodGet, "/", nil)
		r.Header.Set("Cookie", cookies)
		handler.ServeHTTP(w, r)
		fmt.Println(w.Body)
	}
	// Output:
	// []
	// [session=tom]
}
