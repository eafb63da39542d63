package integration

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

// TestReportedFaults holds faults that users have met in other file systems.
func TestReportedFaults(t *testing.T) {
	runScenarios(t, map[string]scenario{
		"truncating to the end of rewritten data":  truncatingAfterARewrite,
		"shrinking then extending":                 shrinkingThenExtending,
		"a late flush after cp -p":                 mtimeOutlastsTheFlush,
		"appends during listings":                  appendsDuringListings,
		"a hole after another file":                holesAreZeros,
		"times of an idle file":                    idleFilesKeepTheirTimes,
		"link, unlink, link, rename over":          renameOverARelinkedName,
		"size after another mount appends":         sizeFollowsAppends,
		"a cached end after another mount appends": cachedEndIsDropped,
	})
}

// wantUncached checks a file's content as the daemon has it, not the page cache.
func wantUncached(t *testing.T, path string, want []byte) {
	t.Helper()
	f := openFile(t, path, os.O_RDONLY)
	must(t, errors.Join(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED), f.Close()))
	wantFile(t, path, want)
}

func truncatingAfterARewrite(t *testing.T, here, there string) {
	for _, size := range []int{100, 4096, mib + 17} {
		fresh := noise(2, size)
		writeFile(t, here+"/f", noise(1, 3*size))
		f := openFile(t, here+"/f", os.O_RDWR)
		pwrite(t, f, fresh, 0)
		must(t, f.Truncate(int64(size)))
		wantUncached(t, here+"/f", fresh)
		must(t, f.Close())
		wantUncached(t, there+"/f", fresh)
	}
}

func shrinkingThenExtending(t *testing.T, here, there string) {
	data := noise(1, 2*mib)
	want := slices.Concat(data[:1001], make([]byte, len(data)-1001))
	for _, syncs := range []bool{false, true} {
		f := openFile(t, here+"/f", os.O_RDWR|os.O_CREATE)
		pwrite(t, f, data, 0)
		for _, size := range []int{1001, len(data)} {
			if syncs {
				must(t, f.Sync())
			}
			must(t, f.Truncate(int64(size)))
		}
		wantUncached(t, here+"/f", want)
		must(t, f.Close())
		wantUncached(t, there+"/f", want)
	}
}

func mtimeOutlastsTheFlush(t *testing.T, here, there string) {
	old := []unix.Timespec{{Sec: 1e9}, {Sec: 1e9, Nsec: 7}}
	writeFile(t, here+"/source", noise(1, 100_000))
	must(t, unix.UtimesNano(here+"/source", old))
	shell(t, here, "cp -p source copied; cat source >mapped")

	f := openFile(t, here+"/mapped", os.O_RDWR)
	mapped, err := unix.Mmap(int(f.Fd()), 0, 4096, unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	mapped[0]++
	must(t, errors.Join(unix.UtimesNano(here+"/mapped", old), unix.Munmap(mapped), f.Close()))

	for _, name := range []string{"/copied", "/mapped"} {
		if got := lstat(t, there+name).Mtim; got != old[1] {
			t.Errorf("%s was modified at %v", name, got)
		}
	}
}

func appendsDuringListings(t *testing.T, here, there string) {
	const writers, lines = 3, 40
	var listers, appenders sync.WaitGroup
	done := make(chan struct{})
	for _, dir := range []string{here, there} {
		listers.Go(func() {
			for {
				entries, _ := os.ReadDir(dir)
				for _, e := range entries {
					_, _ = e.Info()
				}
				select {
				case <-done:
					return
				default:
				}
			}
		})
	}
	var want []string
	for w := range writers {
		for i := range lines {
			want = append(want, fmt.Sprint(w, " ", i, "\n"))
		}
		mine := want[w*lines:]
		appenders.Go(func() {
			for _, line := range mine {
				if err := appendTo([]string{here, there}[w%2]+"/log", line); err != nil {
					t.Error(err)
				}
			}
		})
	}
	appenders.Wait()
	close(done)
	listers.Wait()
	log, err := os.ReadFile(there + "/log")
	must(t, err)
	if got := slices.Sorted(strings.Lines(string(log))); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		t.Errorf("the log has %d of %d lines:\n%q", len(got), len(want), log)
	}
}

func holesAreZeros(t *testing.T, here, there string) {
	other := bytes.Repeat([]byte("secret"), mib/2)
	writeFile(t, here+"/other", other)
	wantUncached(t, there+"/other", other) // it has now been through every buffer
	f := openFile(t, here+"/f", os.O_WRONLY|os.O_CREATE)
	pwrite(t, f, []byte("a"), 5)
	pwrite(t, f, []byte("z"), 2*mib)
	want := slices.Concat(make([]byte, 5), []byte("a"), make([]byte, 2*mib-6), []byte("z"))
	wantUncached(t, here+"/f", want)
	must(t, f.Close())
	wantUncached(t, there+"/f", want)
}

func idleFilesKeepTheirTimes(t *testing.T, here, there string) {
	f := openFile(t, here+"/f", os.O_RDWR|os.O_CREATE)
	pwrite(t, f, noise(1, 100_000), 0)
	times := func(path string) [2]unix.StatxTimestamp {
		var st unix.Statx_t
		must(t, unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &st))
		return [2]unix.StatxTimestamp{st.Mtime, st.Ctime}
	}
	want := times(here + "/f")
	must(t, errors.Join(f.Close(), openFile(t, here, os.O_RDONLY).Sync())) // published, then committed
	must(t, openFile(t, there+"/f", os.O_RDWR).Close())
	shell(t, there, "tar -cf - f | cat >/dev/null")
	for _, dir := range []string{here, there} {
		if got := times(dir + "/f"); got != want {
			t.Errorf("times %v became %v", want, got)
		}
	}
}

func renameOverARelinkedName(t *testing.T, here, there string) {
	writeFile(t, here+"/a", []byte("first"))
	writeFile(t, here+"/c", []byte("second"))
	must(t, errors.Join(
		os.Link(here+"/a", here+"/b"), os.Remove(here+"/b"), os.Link(here+"/a", here+"/b"), os.Rename(here+"/c", here+"/b")))
	wantFile(t, there+"/a", []byte("first"))
	wantFile(t, there+"/b", []byte("second"))
	if links := lstat(t, there+"/a").Nlink; links != 1 {
		t.Errorf("%d links", links)
	}
}

func sizeFollowsAppends(t *testing.T, here, there string) {
	writeFile(t, here+"/log", nil)
	tail := openFile(t, there+"/log", os.O_RDONLY)
	for i := range int64(20) {
		line := fmt.Sprintf("line %02d\n", i)
		must(t, appendTo(here+"/log", line))
		if i%2 == 0 {
			info, err := tail.Stat()
			must(t, err)
			if byName := lstat(t, there+"/log").Size; info.Size() != 8*(i+1) || byName != info.Size() {
				t.Fatalf("after %d lines: fstat says %d bytes, stat %d", i+1, info.Size(), byName)
			}
		}
		if got, err := io.ReadAll(tail); err != nil || string(got) != line {
			t.Fatalf("read %q, %v; want %q", got, err, line)
		}
	}
}

func cachedEndIsDropped(t *testing.T, here, there string) {
	writeFile(t, here+"/f", []byte("first"))
	f, buf := openFile(t, here+"/f", os.O_RDWR), make([]byte, 11)
	_, err := f.ReadAt(buf[:5], 0)
	must(t, errors.Join(err, appendTo(there+"/f", "second")))
	pwrite(t, f, []byte("far"), 8192)
	must(t, f.Sync())
	if _, err := f.ReadAt(buf, 0); err != nil || string(buf) != "firstsecond" {
		t.Errorf("read %q, %v", buf, err)
	}
}
