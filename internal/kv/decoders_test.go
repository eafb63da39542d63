package kv

import (
	"bytes"
	"errors"
	"testing"

	"github.com/syndtr/goleveldb/leveldb/storage"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/disktest"
	"github.com/fluidfs/fluidfs/internal/fuzztest"
)

func FuzzPage(f *testing.F) {
	fuzztest.Records(f, fuzztest.Of((*Page).Code, Page{{Key: []byte("k"), Value: []byte("v")}}))
}

func FuzzLog(f *testing.F) {
	fd, mem := storage.FileDesc{Type: storage.TypeJournal, Num: 1}, disktest.New()
	file, err := mem.Create(fd.String())
	if err != nil {
		f.Fatal(err)
	}
	l := logFile{file: file, number: fd.Num}
	_, writeErr := l.Write([]byte("payload"))
	syncErr := l.Sync()
	seed, err := disk.ReadFile(mem, fd.String())
	if err := errors.Join(writeErr, syncErr, err); err != nil {
		f.Fatal(err)
	}
	fuzztest.Decoder(f, 0, func(t *testing.T, data []byte) {
		mem := disktest.New()
		if err := disk.WriteFile(mem, fd.String(), data); err != nil {
			t.Fatal(err)
		}
		if got, err := readLog(mem, fd); err == nil && bytes.HasPrefix(data, seed) && !bytes.HasPrefix(got, []byte("payload")) {
			t.Fatalf("read %q", got)
		}
	}, seed)
}
