package cached_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cached/cached"
)

func ExampleKeyOf() {
	type userKey struct {
		Tenant string
		ID     int
	}
	fmt.Println(cached.KeyOf(userKey{"acme", 42}))
	// Output: acme:42
}

func ExampleKeyErrors() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()

	found, err := kittens.GetManyOrElse(ctx, []string{"tom", "tim"}, func(context.Context, []string) (map[string]string, error) {
		return map[string]string{"tom": "Tom"}, cached.KeyErrors[string]{"tim": errors.New("damaged row")}
	})
	fmt.Println(found, err)
	// Output: map[tom:Tom] key tim: damaged row
}

func ExampleExpireAt() {
	tokens := cached.MustNamed[string]("tokens", cached.Options{URL: "memory://", StaleIfError: time.Hour})
	defer tokens.Close()

	fetch := func(ctx context.Context) (string, error) {
		token, expiry := "secret", time.Now().Add(30*time.Second) // Ask the issuer here.
		cached.Override(ctx, cached.ExpireAt(expiry))
		return token, nil
	}
	_, info, _ := tokens.GetOrElseInfo(ctx, "billing", fetch)
	fmt.Println(time.Until(info.FreshUntil) <= 30*time.Second)
	// Output: true
}

func ExampleCache_Keys() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.SetMany(ctx, map[string]string{"acme:tom": "Tom", "apex:tim": "Tim"})

	for key, err := range kittens.Keys(ctx, "acme:") {
		if err == nil {
			err = kittens.Unset(ctx, key)
		}
		fmt.Println(key, err)
	}
	// Output: acme:tom <nil>
}

func ExampleCache_Shutdown() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	_ = kittens.Set(ctx, "tom", "Tom")
	_ = kittens.MarkStale(ctx, "tom")
	_, _ = kittens.GetOrElse(ctx, "tom", func(context.Context) (string, error) {
		fmt.Println("refreshed")
		return "Thomas", nil
	})

	stop, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	fmt.Println(kittens.Shutdown(stop))
	// Output:
	// refreshed
	// <nil>
}
