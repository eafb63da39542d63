package buckettest

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// The credentials that every Server takes.
const (
	KeyID     = "AKIDFORTESTS"
	SecretKey = "the/secret+key/for/tests"
)

// Server speaks S3 on loopback, in real time. It checks signatures as Amazon
// does, and has the faults that a Link has.
type Server struct {
	*weather
	http    *httptest.Server
	s3      http.Handler
	backend *s3mem.Backend
	t       testing.TB

	closing context.Context
	echoes  sync.WaitGroup

	mu        sync.Mutex
	intercept func(http.ResponseWriter, *http.Request, http.Handler)
}

// NewServer starts a server with some empty buckets, until the test ends.
func NewServer(t testing.TB, buckets ...string) *Server {
	s := &Server{weather: newWeather(1), backend: s3mem.New(), t: t}
	s.s3 = gofakes3.New(s.backend, gofakes3.WithTimeSkewLimit(0)).Server()
	for _, name := range buckets {
		s.Create(name)
	}
	var stop context.CancelFunc
	s.closing, stop = context.WithCancel(context.Background())
	s.http = httptest.NewServer(http.HandlerFunc(s.serve))
	t.Cleanup(func() {
		stop()
		s.http.CloseClientConnections()
		s.http.Close()
		s.echoes.Wait()
	})
	return s
}

// URL returns a bucket's.
func (s *Server) URL(bucket string) string { return s.http.URL + "/" + bucket }

// Env returns the variables for a process that uses the server, or others like it.
// They hide the user's own credentials, and make even s3:// lead to loopback.
func (s *Server) Env() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=" + KeyID, "AWS_SECRET_ACCESS_KEY=" + SecretKey, "AWS_SESSION_TOKEN=",
		"AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull, "AWS_PROFILE=", "AWS_DEFAULT_PROFILE=",
		"AWS_ENDPOINT_URL_S3=", "AWS_ENDPOINT_URL=" + s.http.URL, "AWS_REGION=", "AWS_DEFAULT_REGION=", "AWS_CA_BUNDLE=",
	}
}

// Setenv gives the test itself those variables.
func (s *Server) Setenv() {
	for _, variable := range s.Env() {
		name, value, _ := strings.Cut(variable, "=")
		s.t.Setenv(name, value)
	}
}

func (s *Server) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// Create makes an empty bucket.
func (s *Server) Create(bucket string) { s.must(s.backend.CreateBucket(bucket)) }

// Destroy deletes a bucket, with all that is in it.
func (s *Server) Destroy(bucket string) { s.must(s.backend.ForceDeleteBucket(bucket)) }

// Contents returns every object of a bucket, by name.
func (s *Server) Contents(bucket string) map[string][]byte {
	list, err := s.backend.ListBucket(bucket, nil, gofakes3.ListBucketPage{})
	s.must(err)
	contents := map[string][]byte{}
	for _, entry := range list.Contents {
		if o, err := s.backend.GetObject(bucket, entry.Key, nil); err == nil {
			contents[entry.Key], err = io.ReadAll(o.Contents)
			s.must(err)
		}
	}
	return contents
}

// Intercept puts a handler in front of the server's own, or with nil takes it away.
func (s *Server) Intercept(h func(w http.ResponseWriter, r *http.Request, next http.Handler)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.intercept = h
}

// Refuse answers with an error of S3's. Like some of Amazon's, it quotes the key's id.
func Refuse(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<Error><Code>%s</Code><Message>Not for %s.</Message></Error>", code, KeyID)
}

// serve lets a request that has arrived take effect, whether or not its client waits.
func (s *Server) serve(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	f := s.draw(r.Method != http.MethodGet)
	s.mu.Lock()
	intercept := s.intercept
	s.mu.Unlock()
	deliver := func(ctx context.Context, w http.ResponseWriter) {
		r := r.Clone(ctx)
		r.Body = io.NopCloser(bytes.NewReader(body))
		if status, code := authenticate(r, body); code != "" {
			Refuse(w, status, code)
		} else if intercept != nil {
			intercept(w, r, s.s3)
		} else {
			s.s3.ServeHTTP(w, r)
		}
	}
	if f == (fate{arrives: true, answered: true}) {
		deliver(r.Context(), w)
		return
	}

	sleep(s.closing, f.there)
	answer := httptest.NewRecorder()
	if f.arrives {
		deliver(r.Context(), answer)
	} else if f.turnedAway {
		Refuse(answer, http.StatusServiceUnavailable, "SlowDown")
	} else if f.refused {
		Refuse(answer, http.StatusForbidden, "AccessDenied")
	}
	if f.echoes && answer.Code/100 == 2 {
		s.echoes.Go(func() {
			if sleep(s.closing, f.wait()+f.echoAfter) {
				deliver(s.closing, httptest.NewRecorder())
			}
		})
	}
	if !sleep(r.Context(), f.wait()) || !f.answered {
		panic(http.ErrAbortHandler)
	}
	maps.Copy(w.Header(), answer.Header())
	w.WriteHeader(answer.Code)
	_, _ = w.Write(answer.Body.Bytes())
}
