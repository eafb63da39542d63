package bucket_test

import (
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// wantSwaps wants a version that was read to match once.
func wantSwaps(t *testing.T, s bucket.Store) {
	t.Helper()
	_, err := s.Put(t.Context(), "x", []byte("first"), bucket.IfAbsent)
	must(t, err)
	o, err := s.Get(t.Context(), "x", bucket.Whole)
	must(t, err)
	_, err = s.Put(t.Context(), "x", []byte("second"), bucket.IfVersion(o.Version))
	must(t, err)
	_, err = s.Put(t.Context(), "x", []byte("third"), bucket.IfVersion(o.Version))
	wantKind(t, err, bucket.ErrConflict)
}

func TestAStoreThatMatchesOnlyBareETags(t *testing.T) {
	server := serve(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if tag := r.Header.Get("If-Match"); strings.Contains(tag, `"`) {
			buckettest.Refuse(w, http.StatusPreconditionFailed, "PreconditionFailed")
			return
		} else if tag != "" {
			r.Header.Set("If-Match", `"`+tag+`"`)
		}
		next.ServeHTTP(w, r)
	})
	wantSwaps(t, memberAt(t, server.URL("one")))
}

func TestAStoreBehindAProxyWithItsOwnAuthorityAndWeakETags(t *testing.T) {
	server := serve(t)
	target, err := url.Parse(server.URL(""))
	must(t, err)
	proxy := httputil.NewSingleHostReverseProxy(target)
	proxy.ModifyResponse = func(r *http.Response) error {
		if tag := r.Header.Get("ETag"); tag != "" && r.Request.Method == http.MethodGet {
			r.Header.Set("ETag", "W/"+tag)
		}
		return nil
	}
	front := httptest.NewUnstartedServer(proxy)
	front.Config.ErrorLog = log.New(io.Discard, "", 0)
	front.StartTLS()
	defer front.Close()

	_, err = dial(t, front.URL+"/one").Put(t.Context(), "x", []byte("data"), bucket.Always)
	wantOnly(t, err, bucket.ErrUnavailable)
	wantText(t, err, "certificate")

	bundle := filepath.Join(t.TempDir(), "authority.pem")
	t.Setenv("AWS_CA_BUNDLE", bundle)
	must(t, os.WriteFile(bundle, []byte("something else"), 0o600))
	_, err = bucket.Dial(address(t, front.URL+"/one"))
	wantText(t, err, "AWS_CA_BUNDLE")
	must(t, os.WriteFile(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}), 0o600))
	wantSwaps(t, dial(t, front.URL+"/one"))
}

// Objects would work, with the prefix taken for the bucket, and nothing could be listed.
func TestAURLWithTheBucketInItsHostIsRefused(t *testing.T) {
	server := serve(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.URL.Path = "/one" + r.URL.Path
		next.ServeHTTP(w, r)
	})
	_, err := bucket.Open(t.Context(), bucket.Config{Addresses: []bucket.Address{address(t, server.URL("prefix"))}, Secret: []byte("the secret")})
	if wantText(t, err, "bucket in its host"); len(server.Contents("one")) > 0 {
		t.Fatal("objects are left")
	}
}

func TestAStoreThatTakesOneWriteASecondToAName(t *testing.T) {
	simulate(t, func(w *world) {
		var mu sync.Mutex
		written := map[string]time.Time{}
		s := bucket.Retrying(hooked{w.links['a'], func(_ bool, name string) error {
			mu.Lock()
			defer mu.Unlock()
			if time.Since(written[name]) < time.Second {
				return bucket.Throttled()
			}
			written[name] = time.Now()
			return nil
		}})
		for i := range 100 {
			_, err := s.Put(w.Context(), "x", fmt.Append(nil, i), bucket.Always)
			must(w, err)
		}
	})
}

func TestBucketsThatRefuseWritesAreStillRead(t *testing.T) {
	for _, refusal := range []error{bucket.ErrRefused, bucket.ErrUnknown} {
		simulate(t, func(w *world) {
			first := w.open("abc")
			_, err := first.Members()[0].Put(w.Context(), "x", []byte("data"), bucket.Always)
			must(w, err)
			var freed atomic.Bool
			for _, b := range []byte("abc") {
				w.stores[b] = hooked{w.links[b], func(write bool, _ string) error {
					if write && !freed.Load() {
						return refusal
					}
					return nil
				}}
			}
			m := w.open("abc", after(first)).Members()[0]
			for range 2 {
				must(w, w.get(m))
				_, err = m.Put(w.Context(), "y", nil, bucket.Always)
				if err == nil || m.Status().Err == nil {
					w.Fatalf("a put got %v, and the status says %v", err, m.Status().Err)
				}
			}
			freed.Store(true)
			time.Sleep(10 * time.Second)
			_, err = m.Put(w.Context(), "y", nil, bucket.Always)
			must(w, err)
			must(w, m.Status().Err)
		})
	}
}
