// The SoapySDR device "virtual". It only forwards each call to the server at VIRTUAL_SOAPY_SOCKET.
//
// A request is the line "BYTES VERB ARGUMENTS..." and then BYTES of samples. A reply is the line
// "BYTES ok RESULTS..." or "BYTES error TEXT", and then BYTES of samples.

#include <SoapySDR/Device.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>

#include <signal.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <complex>
#include <cstdio>
#include <cstring>
#include <mutex>
#include <sstream>
#include <stdexcept>

namespace {

using Words = std::vector<std::string>;
constexpr size_t SAMPLE_BYTES = sizeof(std::complex<float>);

struct Reply {
    Words words;
    std::string samples;
    double real(size_t n = 0) const { return std::stod(words.at(n)); }
    long long whole(size_t n = 0) const { return std::stoll(words.at(n)); }
};

// A signal would cut a call short and leave its reply unread, so signals are blocked until the call has ended.
class SignalsHeld {
public:
    SignalsHeld() {
        sigset_t all;
        sigfillset(&all);
        pthread_sigmask(SIG_BLOCK, &all, &_before);
    }
    ~SignalsHeld() { pthread_sigmask(SIG_SETMASK, &_before, nullptr); }

private:
    sigset_t _before;
};

class Link {
public:
    Link() {
        const char *path = std::getenv("VIRTUAL_SOAPY_SOCKET");
        sockaddr_un address{};
        address.sun_family = AF_UNIX;
        std::strncpy(address.sun_path, path ? path : "", sizeof(address.sun_path) - 1);
        _socket = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
        if (!path || connect(_socket, reinterpret_cast<sockaddr *>(&address), sizeof(address)) != 0) {
            close(_socket);
            throw std::runtime_error("no server at VIRTUAL_SOAPY_SOCKET");
        }
        _replies = fdopen(_socket, "r");
    }
    ~Link() { std::fclose(_replies); }

    template <typename... Arguments> Reply call(const Arguments &...arguments) { return send("", arguments...); }

    template <typename... Arguments> Reply send(const std::string &samples, const Arguments &...arguments) {
        std::ostringstream line;
        line.precision(17);
        line << samples.size();
        ((line << ' ' << arguments), ...);
        const std::string request = line.str() + '\n' + samples;

        std::lock_guard<std::mutex> lock(_mutex);
        const SignalsHeld held;
        char text[1024];
        if (::send(_socket, request.data(), request.size(), MSG_NOSIGNAL) != ssize_t(request.size()) ||
            !std::fgets(text, sizeof(text), _replies))
            throw std::runtime_error("the radio is gone");
        std::istringstream header(text);
        size_t bytes;
        std::string status, word;
        header >> bytes >> status;
        if (status != "ok") throw std::runtime_error(std::getline(header >> std::ws, word) ? word : status);
        Reply reply{{}, std::string(bytes, '\0')};
        while (header >> word) reply.words.push_back(word);
        if (std::fread(reply.samples.data(), 1, bytes, _replies) != bytes) throw std::runtime_error("the radio is gone");
        return reply;
    }

private:
    int _socket;
    FILE *_replies;
    std::mutex _mutex;
};

// A stream has its own connections, so that a blocking call does not delay other threads.
struct Handle {
    long long id;
    size_t channels, mtu;
    Link samples{}, status{};
};

const char *way(int direction) { return direction == SOAPY_SDR_TX ? "tx" : "rx"; }
std::string clockName(const std::string &what) { return what.empty() ? "NOW" : what; }
Handle &handle(SoapySDR::Stream *stream) { return *reinterpret_cast<Handle *>(stream); }

class Virtual : public SoapySDR::Device {
    mutable Link _link;
    const std::string _serial;

    Reply get(const std::string &name, int direction, size_t channel) const { return _link.call("get", name, way(direction), channel); }
    template <typename T> void set(const std::string &name, int direction, size_t channel, const T &value) { _link.call("put", name, way(direction), channel, value); }
    SoapySDR::Range range(const std::string &name, int direction) const {
        const Reply reply = _link.call("span", name, way(direction));
        return {reply.real(0), reply.real(1), reply.real(2)};
    }
    static SoapySDR::ArgInfo flag(const std::string &key) {
        SoapySDR::ArgInfo info;
        info.key = info.name = key;
        info.type = SoapySDR::ArgInfo::BOOL;
        return info;
    }

public:
    explicit Virtual(const SoapySDR::Kwargs &args) : _serial(args.at("serial")) {
        std::string pairs;
        for (const auto &[key, value] : args) pairs += " " + key + "=" + value;
        _link.call("open", _serial, pairs);
    }
    ~Virtual() override {
        // Waits for the server to release the radio, so that it can be opened again at once.
        try { _link.call("release"); } catch (const std::exception &) {}
    }

    std::string getDriverKey() const override { return "virtual"; }
    std::string getHardwareKey() const override { return _link.call("model").words.at(0); }
    size_t getNumChannels(int direction) const override { return _link.call("channels", way(direction)).whole(); }

    Words listClockSources() const override { return _link.call("sources", "clock").words; }
    Words listTimeSources() const override { return _link.call("sources", "time").words; }
    void setClockSource(const std::string &name) override { _link.call("set_source", "clock", name); }
    void setTimeSource(const std::string &name) override { _link.call("set_source", "time", name); }
    std::string getClockSource() const override { return _link.call("source", "clock").words.at(0); }
    std::string getTimeSource() const override { return _link.call("source", "time").words.at(0); }
    void setMasterClockRate(double rate) override { _link.call("set_master_clock", rate); }
    double getMasterClockRate() const override { return _link.call("master_clock").real(); }
    bool hasHardwareTime(const std::string &what) const override { return _link.call("has_time", clockName(what)).whole(); }
    long long getHardwareTime(const std::string &what) const override { return _link.call("time", clockName(what)).whole(); }
    void setHardwareTime(long long timeNs, const std::string &what) override { _link.call("set_time", clockName(what), timeNs); }

    Words listSensors() const override { return _link.call("sensors", "ref_locked").words; }
    Words listSensors(int, size_t) const override { return _link.call("sensors", "lo_locked").words; }
    SoapySDR::ArgInfo getSensorInfo(const std::string &key) const override { return flag(key); }
    SoapySDR::ArgInfo getSensorInfo(int, size_t, const std::string &key) const override { return flag(key); }
    std::string readSensor(const std::string &key) const override { return _link.call("sensor", key).words.at(0); }
    std::string readSensor(int, size_t, const std::string &key) const override { return readSensor(key); }

    Words listAntennas(int direction, size_t) const override { return _link.call("ports", way(direction)).words; }
    void setAntenna(int d, size_t c, const std::string &name) override { set("port", d, c, name); }
    std::string getAntenna(int d, size_t c) const override { return get("port", d, c).words.at(0); }
    Words listGains(int, size_t) const override { return {"PGA"}; }
    SoapySDR::Range getGainRange(int d, size_t, const std::string &) const override { return range("gain", d); }
    void setGain(int d, size_t c, const std::string &, double value) override { set("gain", d, c, value); }
    double getGain(int d, size_t c, const std::string &) const override { return get("gain", d, c).real(); }
    Words listFrequencies(int, size_t) const override { return {"RF", "BB"}; }
    SoapySDR::RangeList getFrequencyRange(int d, size_t, const std::string &name) const override { return {range(name, d)}; }
    void setFrequency(int d, size_t c, const std::string &name, double value, const SoapySDR::Kwargs &) override { set(name, d, c, value); }
    double getFrequency(int d, size_t c, const std::string &name) const override { return get(name, d, c).real(); }
    SoapySDR::RangeList getSampleRateRange(int d, size_t) const override { return {range("rate", d)}; }
    void setSampleRate(int d, size_t c, double value) override { set("rate", d, c, value); }
    double getSampleRate(int d, size_t c) const override { return get("rate", d, c).real(); }
    SoapySDR::RangeList getBandwidthRange(int d, size_t) const override { return {range("filter", d)}; }
    void setBandwidth(int d, size_t c, double value) override { set("filter", d, c, value); }
    double getBandwidth(int d, size_t c) const override { return get("filter", d, c).real(); }

    bool hasGainMode(int d, size_t) const override { return d == SOAPY_SDR_RX; }
    bool hasDCOffsetMode(int d, size_t) const override { return d == SOAPY_SDR_RX; }
    bool hasIQBalanceMode(int d, size_t) const override { return d == SOAPY_SDR_RX && _link.call("has_iq_tracking").whole(); }
    void setGainMode(int d, size_t c, bool on) override { set("agc", d, c, on); }
    void setDCOffsetMode(int d, size_t c, bool on) override { set("dc_tracking", d, c, on); }
    void setIQBalanceMode(int d, size_t c, bool on) override { set("iq_tracking", d, c, on); }
    bool getGainMode(int d, size_t c) const override { return get("agc", d, c).real(); }
    bool getDCOffsetMode(int d, size_t c) const override { return get("dc_tracking", d, c).real(); }
    bool getIQBalanceMode(int d, size_t c) const override { return get("iq_tracking", d, c).real(); }

    SoapySDR::Stream *setupStream(int direction, const std::string &format, const std::vector<size_t> &channels,
                                  const SoapySDR::Kwargs &) override {
        std::string list;
        for (size_t channel : channels) list += (list.empty() ? "" : ",") + std::to_string(channel);
        const Reply reply = _link.call("setup_stream", way(direction), format, list.empty() ? "0" : list);
        auto *made = new Handle{reply.whole(0), std::max<size_t>(channels.size(), 1), size_t(reply.whole(1))};
        for (Link *link : {&made->samples, &made->status}) link->call("attach", _serial);
        return reinterpret_cast<SoapySDR::Stream *>(made);
    }
    size_t getStreamMTU(SoapySDR::Stream *stream) const override { return handle(stream).mtu; }
    int activateStream(SoapySDR::Stream *stream, int flags, long long timeNs, size_t count) override {
        return _link.call("activate", handle(stream).id, flags, timeNs, count).whole();
    }
    // UHD's bridge deactivates the stream after every burst, which must not cancel the burst.
    int deactivateStream(SoapySDR::Stream *, int, long long) override { return 0; }
    void closeStream(SoapySDR::Stream *stream) override {
        // Called from a destructor in UHD's bridge, so it may not throw.
        try { _link.call("close_stream", handle(stream).id); } catch (const std::exception &) {}
        delete &handle(stream);
    }

    int readStream(SoapySDR::Stream *stream, void *const *buffers, size_t most, int &flags, long long &timeNs, long timeoutUs) override {
        const Reply reply = handle(stream).samples.call("read", handle(stream).id, most, timeoutUs);
        const size_t bytes = reply.samples.size() / handle(stream).channels;
        for (size_t n = 0; n < handle(stream).channels; n++) std::memcpy(buffers[n], reply.samples.data() + n * bytes, bytes);
        flags = reply.whole(1);
        timeNs = reply.whole(2);
        return reply.whole(0);
    }
    int writeStream(SoapySDR::Stream *stream, const void *const *buffers, size_t count, int &flags, long long timeNs, long timeoutUs) override {
        const std::string samples(static_cast<const char *>(buffers[0]), count * SAMPLE_BYTES);
        return handle(stream).samples.send(samples, "write", handle(stream).id, flags, timeNs, timeoutUs).whole();
    }
    int readStreamStatus(SoapySDR::Stream *stream, size_t &mask, int &flags, long long &timeNs, long timeoutUs) override {
        const Reply reply = handle(stream).status.call("status", handle(stream).id, timeoutUs);
        mask = reply.whole(3);
        flags = reply.whole(1);
        timeNs = reply.whole(2);
        return reply.whole(0);
    }
};

SoapySDR::KwargsList findVirtual(const SoapySDR::Kwargs &args) {
    SoapySDR::KwargsList found;
    if (!std::getenv("VIRTUAL_SOAPY_SOCKET")) return found;
    for (const std::string &serial : Link().call("serials").words)
        if (!args.count("serial") || args.at("serial") == serial) found.push_back({{"serial", serial}});
    return found;
}

SoapySDR::Device *makeVirtual(const SoapySDR::Kwargs &args) { return new Virtual(args); }

SoapySDR::Registry registration("virtual", findVirtual, makeVirtual, SOAPY_SDR_ABI_VERSION);

} // namespace
