package disk_test

import (
	"bytes"
	"testing"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
)

func TestOnlySmallSyncsArePadded(t *testing.T) {
	for recordBytes, wantPadding := range map[int]bool{5000: true, 100_000: false} {
		fs := disktest.New()
		plain, err := fs.Create("log")
		if err != nil {
			t.Fatal(err)
		}
		f, resizes, last := disk.Padded(fs, plain, 0), 0, int64(0)
		var want []byte
		const records = 120
		for i := range records {
			record := bytes.Repeat([]byte{byte(i + 1)}, recordBytes)
			if _, err := f.WriteAt(record, int64(len(want))); err != nil || f.Sync() != nil {
				t.Fatal("a write or a sync failed")
			}
			want = append(want, record...)
			if size, _ := f.Size(); size != last {
				resizes, last = resizes+1, size
			}
		}
		got, _ := disk.ReadFile(fs, "log")
		if !bytes.Equal(bytes.TrimRight(got, "\x00"), want) || wantPadding != (resizes < records/10) {
			t.Errorf("records of %d bytes: %d changes of size, or the wrong content", recordBytes, resizes)
		}
		if err := f.Close(); err != nil {
			t.Fatal(err)
		}
		if got, _ = disk.ReadFile(fs, "log"); !bytes.Equal(got, want) {
			t.Errorf("records of %d bytes: %d bytes are left after Close, want %d", recordBytes, len(got), len(want))
		}
	}
}
