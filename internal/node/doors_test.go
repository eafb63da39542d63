package node

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/fluidfs/fluidfs/internal/control"
)

func TestADaemonServesItsConsoleAndLogsNoneOfIt(t *testing.T) {
	var log bytes.Buffer
	ready, ended := make(chan struct{}), make(chan error, 1)
	d := Daemon{DataDir: t.TempDir(), Web: Web{Addr: "127.0.0.1:0"}, Ready: func() { close(ready) }}
	d.Name, d.Log = "ash", slog.New(slog.NewTextHandler(&log, nil))
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() { ended <- d.Run(ctx) }()
	select {
	case <-ready:
	case err := <-ended:
		t.Fatal(err)
	}
	stop := sync.OnceValue(func() error {
		cancel()
		return <-ended
	})
	defer func() { must(t, stop()) }()

	link, err := control.NewClient(d.DataDir).WebLink(ctx)
	must(t, err)
	origin, _, _ := strings.Cut(link.URL, "/#")
	do := func(method, target, body, want string) []byte {
		t.Helper()
		request, err := http.NewRequest(method, origin+target, strings.NewReader(body))
		must(t, err)
		request.Close, request.Header["Authorization"] = true, []string{"Bearer " + link.Key}
		response, err := http.DefaultClient.Do(request)
		must(t, err)
		defer response.Body.Close()
		got, err := io.ReadAll(response.Body)
		if err != nil || response.StatusCode != http.StatusOK || !bytes.Contains(got, []byte(want)) {
			t.Fatalf("%s: %s, %v: %.500q", target, response.Status, err, got)
		}
		return got
	}
	const at = `{"path":{"base64":"L/8="}}` // "/\xff"
	content := noise(1, 1<<20)
	do(http.MethodPost, "/api/upload?to="+url.QueryEscape(`{"dir":"/","name":{"base64":"/w=="}}`), content, `"result"`)
	do(http.MethodPost, "/api/pin", at, `"result"`)
	do(http.MethodPost, "/api/list", `{"path":"/"}`, `"pinned":true,"data_bytes":1048576,"local_bytes":1048576`)
	do(http.MethodPost, "/api/revisions", at, `"current":true`)
	var offer struct{ Result struct{ URL string } }
	must(t, json.Unmarshal(do(http.MethodPost, "/api/download", at, `"url"`), &offer))
	do(http.MethodGet, offer.Result.URL, "", content)
	do(http.MethodGet, "/metrics", "", "\nfluidfs_written_bytes_total 1.048576e+06\n")
	do(http.MethodGet, "/readyz", "", "ok")

	must(t, stop())
	if got := log.String(); strings.Count(got, "\n") != 2 || !strings.Contains(got, "web="+origin+"\n") {
		t.Errorf("the log has more or less than the start and the stop:\n%s", got)
	}
}
