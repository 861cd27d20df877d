package cachedhttp_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/cachedhttp"
)

func ExampleCache_Middleware() {
	pages, err := cachedhttp.New("pages", cached.Options{URL: "memory://"})
	if err != nil {
		log.Fatal(err)
	}
	defer pages.Close()

	renders := 0
	news := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		renders++
		fmt.Fprint(w, "edition ", renders)
	})
	handler := pages.Middleware(cachedhttp.Rules{FreshFor: time.Minute})(news)

	ctx := context.Background()
	get := func() {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequestWithContext(ctx, http.MethodGet, "https://example.com/news", nil))
		fmt.Println(w.Body)
	}
	get()
	get()
	if err := pages.Purge(ctx, "https://example.com/news"); err != nil {
		log.Fatal(err)
	}
	get()
	// Output:
	// edition 1
	// edition 1
	// edition 2
}

func ExampleCache_Transport_private() {
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		token := r.Header.Get("Authorization")
		fmt.Println("the API is asked by", token)
		w.Header().Set("Cache-Control", "private, max-age=60")
		w.Header().Set("Vary", "Authorization")
		fmt.Fprint(w, "the repositories of ", token)
	}))
	defer api.Close()

	responses, err := cachedhttp.New("api", cached.Options{URL: "memory://"})
	if err != nil {
		log.Fatal(err)
	}
	defer responses.Close()
	client := &http.Client{Transport: responses.Transport(nil, cachedhttp.Rules{Private: true})}

	for _, token := range []string{"ann", "bob", "ann"} {
		r, err := http.NewRequestWithContext(context.Background(), http.MethodGet, api.URL+"/repos", nil)
		if err != nil {
			log.Fatal(err)
		}
		r.Header.Set("Authorization", token)
		resp, err := client.Do(r)
		if err != nil {
			log.Fatal(err)
		}
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(string(body))
	}
	// Output:
	// the API is asked by ann
	// the repositories of ann
	// the API is asked by bob
	// the repositories of bob
	// the repositories of ann
}
