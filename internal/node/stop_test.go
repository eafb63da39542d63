package node

import (
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/control"
)

func TestAStartWaitsOnlyForADaemonThatIsStopping(t *testing.T) {
	path := t.TempDir()
	bubble.Test(t, func(t *testing.T) {
		stopping, err := lockDataDir(path)
		must(t, err)
		time.AfterFunc(drainTimeout, func() { _ = stopping.Close() })
		running, err := lockDataDir(path)
		must(t, err)
		defer running.Close()

		must(t, os.WriteFile(filepath.Join(path, control.SocketName), nil, 0o600))
		began := time.Now()
		if _, err := lockDataDir(path); err == nil || time.Since(began) > time.Second {
			t.Errorf("after %v, the error is %v", time.Since(began), err)
		}
	})
}

func TestLeasesAreNotReportedAsUncommittedWork(t *testing.T) {
	for _, commits := range []bool{true, false} {
		simulate(t, func(w *world) {
			a := w.core("a")
			w.core("b")
			w.settle()
			var log strings.Builder
			a.stop()
			config := a.configure()
			config.Log = slog.New(slog.NewTextHandler(&log, nil))
			a.boot(config)
			w.settle()
			must(w.t, a.write("f", "first"))
			a.commit()
			a.unplug()
			if !commits {
				must(w.t, a.write("f", "second"))
			}
			a.stop()
			if strings.Contains(log.String(), "uncommitted work") == commits {
				w.t.Errorf("with commits %v, the log is:\n%s", commits, &log)
			}
		})
	}
}
