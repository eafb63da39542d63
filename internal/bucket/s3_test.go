package bucket_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/bucket/buckettest"
)

// wantOnly wants one kind of error, no other, and no credentials in it.
func wantOnly(t *testing.T, err, kind error) {
	t.Helper()
	for _, k := range []error{bucket.ErrNotFound, bucket.ErrConflict, bucket.ErrUnknown, bucket.ErrUnavailable, bucket.ErrRefused, bucket.ErrNoBucket} {
		if errors.Is(err, k) != errors.Is(kind, k) {
			t.Fatalf("got %v, want only %v", err, kind)
		}
	}
	if text := err.Error(); strings.Contains(text, buckettest.KeyID) || strings.Contains(text, buckettest.SecretKey) {
		t.Fatalf("%q has credentials", text)
	}
}

func TestEachRefusalHasItsKindAndIsNotRepeated(t *testing.T) {
	server := serve(t)
	s := dial(t, server.URL("one"))
	for _, c := range []struct {
		status   int
		code     string
		get, put error
		text     string
	}{
		{404, "NoSuchKey", bucket.ErrNotFound, bucket.ErrConflict, ""},
		{404, "NoSuchBucket", bucket.ErrNoBucket, bucket.ErrNoBucket, ""},
		{404, "", bucket.ErrUnavailable, bucket.ErrUnknown, "not S3's"},
		{200, "", bucket.ErrUnavailable, bucket.ErrUnknown, "no ETag"},
		{302, "", bucket.ErrUnavailable, bucket.ErrUnknown, "not S3's"},
		{412, "PreconditionFailed", bucket.ErrConflict, bucket.ErrConflict, ""},
		{409, "ConditionalRequestConflict", bucket.ErrUnavailable, bucket.ErrUnavailable, ""},
		{429, "", bucket.ErrUnavailable, bucket.ErrUnavailable, ""},
		{503, "SlowDown", bucket.ErrUnavailable, bucket.ErrUnknown, "SlowDown"},
		{500, "InternalError", bucket.ErrUnavailable, bucket.ErrUnknown, ""},
		{504, "", bucket.ErrUnavailable, bucket.ErrUnknown, ""},
		{400, "RequestTimeout", bucket.ErrUnavailable, bucket.ErrUnknown, ""},
		{403, "AccessDenied", bucket.ErrRefused, bucket.ErrRefused, "to list the bucket"},
		{403, "InvalidAccessKeyId", bucket.ErrRefused, bucket.ErrRefused, "AWS_ACCESS_KEY_ID"},
		{403, "QuotaExceeded", bucket.ErrRefused, bucket.ErrRefused, "the request (HTTP 403 QuotaExceeded)"},
		{400, "ExpiredToken", bucket.ErrRefused, bucket.ErrRefused, "credentials"},
		{403, "RequestTimeTooSkewed", bucket.ErrRefused, bucket.ErrRefused, "clock"},
		{301, "PermanentRedirect", bucket.ErrRefused, bucket.ErrRefused, "region"},
		{501, "NotImplemented", bucket.ErrRefused, bucket.ErrRefused, "conditional writes"},
		{400, "Bad\x1b[2J", bucket.ErrUnavailable, bucket.ErrUnknown, "(HTTP 400)"},
	} {
		t.Run(fmt.Sprint(c.status), func(t *testing.T) {
			server.Intercept(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
				w.Header().Set("Location", server.URL("elsewhere"))
				buckettest.Refuse(w, c.status, c.code)
			})
			before := server.Requests()
			_, err := s.Get(t.Context(), "x", bucket.Whole)
			wantOnly(t, err, c.get)
			_, err = s.Put(t.Context(), "x", []byte("data"), bucket.IfVersion(`"v"`))
			wantOnly(t, err, c.put)
			if wantText(t, err, c.text); server.Requests() != before+2 {
				t.Fatalf("%d requests", server.Requests()-before)
			}
		})
	}
}

func TestADeletedBucketNeverReadsAsAMissingObject(t *testing.T) {
	server := serve(t)
	s := dial(t, server.URL("one"))
	server.Destroy("one")
	_, getErr := s.Get(t.Context(), "x", bucket.Whole)
	_, putErr := s.Put(t.Context(), "x", nil, bucket.IfVersion(`"v"`))
	_, listErr := s.List(t.Context(), "", "")
	for _, err := range []error{getErr, putErr, listErr, s.Delete(t.Context(), "x")} {
		wantOnly(t, err, bucket.ErrNoBucket)
	}
}

func TestAPutIsUnknownOnlyIfItLeft(t *testing.T) {
	server := serve(t)
	s := dial(t, server.URL("one"))
	_, err := s.List(t.Context(), "", "") // on a reused connection, Go resends what it thinks is safe
	must(t, err)
	server.SetFaults(buckettest.Faults{LoseAnswers: 1})
	_, err = s.Put(t.Context(), "x", []byte("data"), bucket.IfAbsent)
	if wantOnly(t, err, bucket.ErrUnknown); server.Requests() != 2 || string(server.Contents("one")["x"]) != "data" {
		t.Fatalf("%d requests left %q", server.Requests(), server.Contents("one"))
	}

	// The handshake fails, since this server speaks no TLS.
	_, err = dial(t, strings.Replace(server.URL("one"), "http", "https", 1)).Put(t.Context(), "y", []byte("data"), bucket.IfAbsent)
	wantOnly(t, err, bucket.ErrUnavailable)
}

func TestAPutThatLostItsAnswerIsFoundToHaveWon(t *testing.T) {
	server := serve(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Method == http.MethodPut {
			next.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		}
		next.ServeHTTP(w, r)
	})
	s := bucket.Retrying(dial(t, server.URL("one")))
	v, err := s.Put(t.Context(), "x", []byte("first"), bucket.IfAbsent)
	must(t, err)
	_, err = s.Put(t.Context(), "x", []byte("second"), bucket.IfVersion(v))
	if must(t, err); server.Requests() != 4 {
		t.Fatalf("%d requests, want a put and a get each", server.Requests())
	}
}

func TestABodyThatStallsOrEndsEarlyIsNoData(t *testing.T) {
	server := serve(t)
	s := dial(t, server.URL("one"))
	bucket.SetStallLimit(s, 50*time.Millisecond)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		w.Header().Set("ETag", `"v"`)
		w.Header().Set("Content-Length", map[bool]string{false: "100", true: "999999999999"}[strings.HasSuffix(r.URL.Path, "huge")])
		fmt.Fprint(w, "half")
		if w.(http.Flusher).Flush(); strings.HasSuffix(r.URL.Path, "stalls") {
			<-r.Context().Done()
		}
	})
	for name, text := range map[string]string{"stalls": "stalled", "ends": "", "huge": ""} {
		_, err := s.Get(t.Context(), name, bucket.Whole)
		wantOnly(t, err, bucket.ErrUnavailable)
		wantText(t, err, text)
	}
}

func TestTheRegionAndTheTimeAreLearnedOnce(t *testing.T) {
	for _, redirects := range []bool{false, true} {
		server := serve(t)
		server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			now := time.Now().Add(-7 * time.Hour)
			signed, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date"))
			switch elsewhere := !strings.Contains(r.Header.Get("Authorization"), "/eu-north-1/s3/"); {
			case elsewhere && redirects:
				w.Header().Set("X-Amz-Bucket-Region", "eu-north-1")
				buckettest.Refuse(w, http.StatusMovedPermanently, "PermanentRedirect")
			case elsewhere:
				w.WriteHeader(http.StatusBadRequest)
				fmt.Fprint(w, "<Error><Code>AuthorizationHeaderMalformed</Code><Region>eu-north-1</Region></Error>")
			case signed.Sub(now).Abs() > 15*time.Minute:
				w.Header().Set("Date", now.UTC().Format(http.TimeFormat))
				buckettest.Refuse(w, http.StatusForbidden, "RequestTimeTooSkewed")
			default:
				next.ServeHTTP(w, r)
			}
		})
		s := dial(t, server.URL("one"))
		for i, want := range []int{3, 4} {
			_, err := s.Put(t.Context(), fmt.Sprint(i), []byte("data"), bucket.IfAbsent)
			if must(t, err); server.Requests() != want {
				t.Fatalf("%d requests, want %d", server.Requests(), want)
			}
		}
	}
}

func TestAListingGoesPastEmptyPagesAndRefusesDisorder(t *testing.T) {
	server := serve(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		page := "<Contents><Key>b</Key></Contents>"
		if r.URL.Query().Get("continuation-token") != "a+b /=" {
			page = "<IsTruncated>true</IsTruncated><NextContinuationToken>a+b /=</NextContinuationToken>"
		}
		fmt.Fprintf(w, "<ListBucketResult>%s</ListBucketResult>", page)
	})
	s := dial(t, server.URL("one"))
	if page, err := s.List(t.Context(), "", "a"); err != nil || len(page.Entries) != 1 || page.More {
		t.Fatal(page, err)
	}
	_, err := s.List(t.Context(), "", "b")
	wantOnly(t, err, bucket.ErrUnavailable)
}

func TestAStoreThatIgnoresARangeStillGivesIt(t *testing.T) {
	server := serve(t)
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		r.Header.Del("Range")
		next.ServeHTTP(w, r)
	})
	s := dial(t, server.URL("one"))
	_, err := s.Put(t.Context(), "x", []byte("0123456"), bucket.Always)
	must(t, err)
	if o, err := s.Get(t.Context(), "x", bucket.Range{Offset: 2, Length: 3}); string(o.Data) != "234" {
		t.Fatalf("%q, %v", o.Data, err)
	}
}

func TestOpeningOverS3(t *testing.T) {
	server := serve(t)
	server.Create("two")
	server.Create("three")
	open := func(urls ...string) error {
		c := bucket.Config{Secret: []byte("the secret")}
		for _, url := range urls {
			c.Addresses = append(c.Addresses, address(t, url))
		}
		s, err := bucket.Open(t.Context(), c)
		if err == nil {
			s.Close()
		}
		return err
	}
	one, two, three := server.URL("one"), server.URL("two"), server.URL("three")
	var ignore atomic.Bool
	server.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if ignore.Load() && strings.HasPrefix(r.URL.Path, "/two/") {
			r.Header.Del("If-Match")
		}
		next.ServeHTTP(w, r)
	})

	wantText(t, open(one, two, server.URL("absent")), "/absent: the bucket does not exist")
	wantText(t, open(one, two, "s3://one"), "are one bucket")
	ignore.Store(true)
	wantText(t, open(one, two, three), "/two: the store does not enforce conditional writes")
	ignore.Store(false)
	t.Setenv("AWS_SECRET_ACCESS_KEY", "wrong")
	err := open(one, two, three)
	wantOnly(t, err, bucket.ErrRefused)
	wantText(t, err, "SignatureDoesNotMatch")
	for _, name := range []string{"one", "two", "three"} {
		if left := server.Contents(name); len(left) > 0 {
			t.Fatalf("%s has %d objects", name, len(left))
		}
	}

	server.Setenv()
	must(t, open(one, two, three))
	server.Destroy("two")
	must(t, open(three, two, "s3://one"))
}
