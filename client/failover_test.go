package client

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/rpc"
)

func TestWriteWhoseAnswerIsLostTakesEffectOnce(t *testing.T) {
	simulate(t, func(s *site) {
		s.a.forgetful.Store(true)
		must(s, errOf(s.Append(s.ctx, "/log", []byte("one "))))

		s.b.forgetful.Store(true)
		if _, err := s.Append(s.ctx, "/log", []byte("two"), RequestID("2")); !errors.Is(err, ErrUnavailable) {
			s.Fatalf("got %v, want ErrUnavailable", err)
		}
		s.a.forgetful.Store(false)
		must(s, errOf(s.Append(s.ctx, "/log", []byte("two"), RequestID("2"))))
		s.holds("/log", []byte("one two"))
	})
}

func TestBrokenNodesAreTriedOnce(t *testing.T) {
	simulate(t, func(s *site) {
		s.a.broken.Store(true)
		s.put("/x", "1")
		s.b.broken.Store(true)
		began := time.Now()
		if _, err := s.Put(s.ctx, "/x", nil); err == nil || time.Since(began) > 0 {
			s.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestFullNodeIsLeft(t *testing.T) {
	simulate(t, func(s *site) {
		s.a.full.Store(true)
		s.put("/x", "1")
	})
}

func TestBrokenNodeDoesNotSpeakForOneThatIsInDoubt(t *testing.T) {
	simulate(t, func(s *site) {
		s.a.forgetful.Store(true)
		s.b.broken.Store(true)
		if _, err := s.Append(s.ctx, "/log", []byte("one ")); !errors.Is(err, ErrUnavailable) {
			s.Errorf("a write that took effect gave %v", err)
		}
		time.AfterFunc(time.Second, func() { s.a.forgetful.Store(false) })
		must(s, errOf(s.Append(s.ctx, "/log", []byte("two"))))
		s.holds("/log", []byte("one two"))
	})
}

func TestRevokedTokenIsReportedAtOnceWhileANodeIsDown(t *testing.T) {
	simulate(t, func(s *site) {
		token := s.cluster.Token("/", rpc.Read, time.Hour, "a:1", "b:1")
		s.cluster.Revoke(token)
		s.b.stop()
		time.Sleep(time.Second)
		began := time.Now()
		if _, err := s.connect(token.Text()).Stat(s.ctx, "/"); !errors.Is(err, fs.ErrPermission) || time.Since(began) > 0 {
			s.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}

func TestSilentNodeIsLeft(t *testing.T) {
	simulate(t, func(s *site) {
		s.put("/x", "1")
		s.a.silent.Store(true)
		began := time.Now()
		s.put("/x", "2")
		s.put("/x", "3")
		if took := time.Since(began); took > pingAfter+silence {
			s.Errorf("two writes took %v", took)
		}
	})
}

func TestShortDeadlinesDoNotStickToASilentNode(t *testing.T) {
	simulate(t, func(s *site) {
		s.a.silent.Store(true)
		for _, want := range []error{context.DeadlineExceeded, nil} {
			ctx, cancel := context.WithTimeout(s.ctx, time.Second)
			if _, err := s.Put(ctx, "/x", nil); !errors.Is(err, want) {
				s.Errorf("got %v, want %v", err, want)
			}
			cancel()
		}
	})
}

func TestUploadSendsOnlyWhatIsMissing(t *testing.T) {
	simulate(t, func(s *site) {
		data := noise(4*mib + 100)
		s.a.cutAt.Store(3*mib + mib/4)
		must(s, errOf(s.Put(s.ctx, "/big", data)))
		if sent := s.a.traffic.Load(); sent < 4*mib+mib/4 || sent > 5*mib+mib/2 || s.b.traffic.Load() > 0 {
			s.Errorf("an upload that was cut off took %d bytes, and %d to the other node", sent, s.b.traffic.Load())
		}

		data[mib]++
		s.a.stop()
		must(s, errOf(s.Upload(s.ctx, "/big", bytes.NewReader(data), int64(len(data)))))
		if sent := s.b.traffic.Load(); sent > mib+mib/8 {
			s.Errorf("changing one byte took %d", sent)
		}
		s.holds("/big", data)
	})
}

// fickle is content that ends early, or changes, once it has been hashed.
type fickle struct {
	data, later []byte
	reads       int
}

func (f *fickle) ReadAt(p []byte, offset int64) (int, error) {
	if f.reads++; f.reads > 2 {
		f.data = f.later
	}
	return bytes.NewReader(f.data).ReadAt(p, offset)
}

func TestUploadOfContentThatFailsChangesNothing(t *testing.T) {
	simulate(t, func(s *site) {
		s.put("/file", "old")
		data := noise(mib + 1)
		for _, later := range [][]byte{data[:mib], append(data[:mib:mib], ^data[mib])} {
			if _, err := s.Upload(s.ctx, "/file", &fickle{data: data, later: later}, mib+1); err == nil {
				s.Error("the upload succeeded")
			}
			time.Sleep(time.Second)
			s.holds("/file", []byte("old"))
		}
	})
}

func TestReadGoesOnAtAnotherNodeAndNeverMixesVersions(t *testing.T) {
	simulate(t, func(s *site) {
		data := noise(2 * mib)
		must(s, errOf(s.tree.Write(s.ctx, bypath.Write{Verb: bypath.Put, Path: "/big", Data: data})))
		s.a.cutAt.Store(mib + mib/2)
		s.holds("/big", data)
		if total := s.a.traffic.Load() + s.b.traffic.Load(); total < 2*mib+mib/64 || total > 3*mib {
			s.Errorf("a read that was cut off took %d bytes", total)
		}

		f, err := s.Open(s.ctx, "/big")
		must(s, err)
		defer f.Close()
		must(s, errOf(f.Seek(mib, io.SeekStart)))
		s.put("/big", "new")
		if rest, err := io.ReadAll(f); len(rest) > 0 || !errors.Is(err, ErrChanged) {
			s.Errorf("read %d bytes of a version that is gone, and %v", len(rest), err)
		}
	})
}

func TestWatchOutlastsOutages(t *testing.T) {
	simulate(t, func(s *site) {
		write := func(w bypath.Write) { must(s, errOf(s.tree.Write(s.ctx, w))) }
		steps := []func(){
			func() { write(bypath.Write{Verb: bypath.Mkdir, Path: "/dir"}) },
			func() { s.a.stop(); write(bypath.Write{Verb: bypath.Put, Path: "/dir/a"}) },
			func() {
				s.b.stop()
				write(bypath.Write{Verb: bypath.Put, Path: "/elsewhere"})
				write(bypath.Write{Verb: bypath.Rename, Path: "/dir/a", NewPath: "/dir/b"})
				time.AfterFunc(10*DefaultPatience, s.a.start)
			},
		}
		var events []Event
		var cursor string
		for batch, err := range s.Watch(s.ctx, "/dir", "") {
			must(s, err)
			begun := cursor != ""
			events, cursor = append(events, batch.Events...), batch.Cursor
			if begun && len(batch.Events) == 0 {
				continue
			}
			if len(steps) == 0 {
				break
			}
			steps[0]()
			steps = steps[1:]
		}
		write(bypath.Write{Verb: bypath.Delete, Path: "/dir/b"})
		for batch, err := range s.connect(s.token("/dir", rpc.Read)).Watch(s.ctx, "/dir", cursor) {
			must(s, err)
			if events = append(events, batch.Events...); len(batch.Events) > 0 {
				break
			}
		}
		want := []Event{{Created, "/dir", ""}, {Created, "/dir/a", ""}, {Written, "/dir/a", ""}, {Renamed, "/dir/b", "/dir/a"}, {Deleted, "/dir/b", ""}}
		if !slices.Equal(events, want) {
			s.Errorf("got %v, want %v", events, want)
		}
	})
}

func TestIdleSessionSendsNothing(t *testing.T) {
	simulate(t, func(s *site) {
		must(s, errOf(begin(s, s.Client, "strong<150ms=1,eventual=0.5").Stat(s.ctx, "/")))
		time.Sleep(time.Second)
		before := s.a.traffic.Load() + s.b.traffic.Load()
		time.Sleep(4 * probeEvery)
		if after := s.a.traffic.Load() + s.b.traffic.Load(); after != before {
			s.Errorf("%d bytes travelled", after-before)
		}
	})
}
