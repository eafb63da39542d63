package bucket_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

func dial(t testing.TB, url string) bucket.Store {
	t.Helper()
	s, err := bucket.Dial(address(t, url))
	must(t, err)
	t.Cleanup(func() { _ = s.(io.Closer).Close() })
	return s
}

// serve starts a server with the bucket "one", and takes its credentials.
func serve(t testing.TB) *buckettest.Server {
	server := buckettest.NewServer(t, "one")
	server.Setenv()
	return server
}

func memberAt(t *testing.T, url string) bucket.Store {
	s, err := bucket.Open(t.Context(), bucket.Config{Addresses: []bucket.Address{address(t, url)}, Secret: []byte("the secret")})
	must(t, err)
	t.Cleanup(s.Close)
	return s.Members()[0]
}

func TestConformance(t *testing.T) {
	server := serve(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Query().Has("list-type") {
			r.URL.RawQuery += "&max-keys=2"
		}
		next.ServeHTTP(w, r)
	})
	memory := buckettest.NewMemory()
	memory.PageEntries = 2
	for name, s := range map[string]bucket.Store{
		"memory":   memory,
		"link":     buckettest.NewLink(buckettest.NewMemory(), 1),
		"retrying": bucket.Retrying(buckettest.NewMemory()),
		"s3":       dial(t, server.URL("one")+"/some/prefix"),
		"s3 URL":   dial(t, "s3://one"), // which the server's variables lead to it
		"member":   memberAt(t, server.URL("one")+"/set"),
	} {
		t.Run(name, func(t *testing.T) { conform(t, s) })
	}
}

// TestAnotherStore runs against a bucket of the developer's, with their
// credentials, and leaves a few objects under a new prefix.
func TestAnotherStore(t *testing.T) {
	url := os.Getenv("FLUIDFS_TEST_BUCKET")
	if url == "" {
		t.Skip("FLUIDFS_TEST_BUCKET names no bucket")
	}
	url += "/" + rand.Text()
	t.Run("s3", func(t *testing.T) { conform(t, bucket.Retrying(dial(t, url+"/plain"))) })
	t.Run("member", func(t *testing.T) { conform(t, memberAt(t, url+"/set")) })
}

func conform(t *testing.T, s bucket.Store) {
	ctx := t.Context()
	put := func(t *testing.T, name string, data []byte, c bucket.Condition) bucket.Version {
		t.Helper()
		v, err := s.Put(ctx, name, data, c)
		must(t, err)
		return v
	}
	want := func(t *testing.T, name string, r bucket.Range, data []byte, v bucket.Version) {
		t.Helper()
		o, err := s.Get(ctx, name, r)
		if err != nil || !bytes.Equal(o.Data, data) || o.Version != v && (len(data) > 0 || r == bucket.Whole) {
			t.Fatalf("%s at %v: %d bytes of %s, %v; want %d of %s", name, r, len(o.Data), o.Version, err, len(data), v)
		}
	}

	t.Run("conditions", func(t *testing.T) {
		loses := func(c bucket.Condition) {
			t.Helper()
			_, err := s.Put(ctx, "c", []byte("loser"), c)
			wantKind(t, err, bucket.ErrConflict)
		}
		first := put(t, "c", []byte("first"), bucket.IfAbsent)
		loses(bucket.IfAbsent)
		second := put(t, "c", []byte("second"), bucket.IfVersion(first))
		loses(bucket.IfVersion(first))
		want(t, "c", bucket.Whole, []byte("second"), second)
		third := put(t, "c", nil, bucket.Always)
		want(t, "c", bucket.Whole, nil, third)
		must(t, errors.Join(s.Delete(ctx, "c"), s.Delete(ctx, "c")))
		loses(bucket.IfVersion(third))
		_, err := s.Get(ctx, "c", bucket.Range{Offset: 1, Length: 1})
		wantKind(t, err, bucket.ErrNotFound)
	})

	t.Run("races", func(t *testing.T) { must(t, bucket.Probe(ctx, s)) })

	t.Run("ranges", func(t *testing.T) {
		const block = 16 << 10
		for _, size := range []int64{0, 5, block, 2*block + 7} {
			data := make([]byte, size)
			_, _ = rand.Read(data)
			v := put(t, "r", data, bucket.Always)
			for _, offset := range []int64{0, 3, block - 1, block, size, 9 * block} {
				for _, length := range []int64{0, 1, block, 9 * block} {
					r := bucket.Range{Offset: offset, Length: length}
					want(t, "r", r, r.Of(data), v)
				}
			}
		}
	})

	t.Run("listings", func(t *testing.T) {
		var all []bucket.Entry
		for i, name := range []string{"l/0", "l/1", "l/10", "l/2/deep", "l/A", "l/a", "l/b"} {
			put(t, name, make([]byte, i<<13), bucket.Always)
			all = append(all, bucket.Entry{Name: name, Bytes: int64(i << 13)})
		}
		put(t, "k", nil, bucket.Always)
		put(t, "l0", nil, bucket.Always)
		for query, want := range map[[2]string][]bucket.Entry{
			{"l/", ""}: all, {"l/", "k"}: all, {"l/", "l/1"}: all[2:], {"l/1", ""}: all[1:3], {"l/", "l/b"}: nil, {"none/", ""}: nil,
		} {
			var got []bucket.Entry
			for e, err := range bucket.All(ctx, s, query[0], query[1]) {
				must(t, err)
				got = append(got, e)
			}
			if !slices.Equal(got, want) {
				t.Errorf("%q lists %v, want %v", query, got, want)
			}
		}
	})

	t.Run("an ended context", func(t *testing.T) {
		ended, cancel := context.WithCancelCause(ctx)
		cancel(fmt.Errorf("for a reason"))
		_, err := s.Put(ended, "e", []byte("never"), bucket.IfAbsent)
		wantKind(t, err, context.Canceled)
		_, err = s.Get(ctx, "e", bucket.Whole)
		wantKind(t, err, bucket.ErrNotFound)
	})
}
